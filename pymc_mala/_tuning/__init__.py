"""Warm-up: the step size, the preconditioner, steps per draw and damping, and their schedule."""
