"""A PyTensor back end for fixed shapes, which writes LLVM's intermediate representation."""
