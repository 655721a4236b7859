"""What the user declares, and its lowering to pure functions of (u, d)."""
