"""Kriging, or Gaussian-process regression, of one output over its inputs. It runs on NumPy and compiles nothing."""
