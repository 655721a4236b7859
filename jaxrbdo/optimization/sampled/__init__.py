"""Probabilistic constraints that are modelled from samples."""
