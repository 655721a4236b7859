"""Checks that a traced model is the function that its writer meant."""
