"""The compiled loop: its transitions and sweeps, its records, its noise, and the factor of M."""
