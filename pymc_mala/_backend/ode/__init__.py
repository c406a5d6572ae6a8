"""The solver for differential equations. numba compiles it once, for every right-hand side."""
