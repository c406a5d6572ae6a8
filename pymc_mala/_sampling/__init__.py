"""``sample``: whole chains on threads or on an executor, without PyMC's per-draw loop."""
