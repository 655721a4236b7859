"""The distribution of a response from a few evaluations: dimension reduction, moments, the Pearson system."""
