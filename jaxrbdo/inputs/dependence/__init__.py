"""How the random variables depend on each other, apart from their marginals."""
