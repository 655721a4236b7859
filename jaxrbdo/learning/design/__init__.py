"""Optimizing a design while its surrogates are learnt."""
