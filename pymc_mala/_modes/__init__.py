"""Find the modes of a density, weigh them, and move between them."""
