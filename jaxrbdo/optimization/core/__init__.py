"""What every strategy works with: the run, its constraints and the KKT conditions of its optimum."""
