"""Bayesian reliability from scarce observations (Youn and Wang 2008)."""
