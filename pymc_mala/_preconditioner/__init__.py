"""The public ``Preconditioner``, and all that it converts from and to."""
