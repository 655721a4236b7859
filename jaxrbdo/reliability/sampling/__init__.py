"""The samplers, and the estimate that they all return."""
