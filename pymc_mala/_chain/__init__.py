"""One chain, and its warm-up with the windows and estimators."""
