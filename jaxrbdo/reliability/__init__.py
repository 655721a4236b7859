"""`analyze` and its methods."""
