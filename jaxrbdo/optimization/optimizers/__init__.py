"""Nonlinear programming. Nothing here knows of probabilities."""
