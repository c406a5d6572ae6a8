"""Reading and rewriting PyTensor graphs, without compiling them."""
