"""A PyTensor linker over the back end, for the calls that PyMC makes around sampling."""
