"""The distribution of one variable, as a map from a standard normal."""
