"""Variational inequalities and Nash games: problems that have a field but no value."""
