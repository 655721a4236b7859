"""The analysis methods, a file for each."""
