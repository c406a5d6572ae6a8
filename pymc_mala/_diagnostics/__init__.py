"""Reports and pictures of a finished run."""
