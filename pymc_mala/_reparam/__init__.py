"""Changes of variables that straighten a model's funnels. ``kinds/`` has a file for each."""
