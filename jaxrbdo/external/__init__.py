"""Functions that JAX cannot trace, such as a finite-element program."""
