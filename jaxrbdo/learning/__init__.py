"""Active learning: analysis and optimization on surrogates of costly solvers."""
