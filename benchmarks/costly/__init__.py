"""Solver runs that active learning needs for a failure probability, beside other libraries."""
