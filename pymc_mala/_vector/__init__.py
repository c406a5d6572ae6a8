"""Products, ``exp`` and ``log`` as loops that vectorise."""
