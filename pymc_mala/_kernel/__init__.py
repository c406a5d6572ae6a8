"""The compiled loop, its records, its noise, and the factor of M that it reads."""
