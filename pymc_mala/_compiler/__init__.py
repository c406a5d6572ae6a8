"""A PyTensor graph as a fast C function. Nothing here knows PyMC."""
