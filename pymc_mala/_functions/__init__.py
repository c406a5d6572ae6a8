"""``as_model``: a plain log-density function as a PyMC model."""
