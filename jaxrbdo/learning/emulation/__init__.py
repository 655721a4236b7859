"""The limit states with surrogates in place of their solvers, and the error bands that follow."""
