"""What a problem's variables are made of: distributions, their dependence, design variables and observations."""
