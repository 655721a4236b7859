"""The default solve under `jit` and `vmap`, where SciPy's optimizer cannot run and every array has a fixed shape."""
