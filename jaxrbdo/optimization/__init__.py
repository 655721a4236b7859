"""`solve`, its strategies and its optimizers."""
