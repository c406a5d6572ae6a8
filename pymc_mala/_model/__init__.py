"""A PyMC model as functions of one flat, unconstrained vector."""
