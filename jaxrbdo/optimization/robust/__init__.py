"""Robust design: statistics of a response as objectives and constraints."""
