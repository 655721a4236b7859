"""Distributions and copulas from measurements, by maximum likelihood."""
