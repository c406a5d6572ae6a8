"""A run in a Zarr store, from which it resumes. ``docs/long-runs.md`` describes the format.

Its modules need zarr, which is an extra, so they are imported only when a store is asked for.
"""
