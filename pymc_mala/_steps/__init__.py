"""The PyMC step methods, their saved state and its migrations."""
