"""The RBDO strategies, a file for each."""
