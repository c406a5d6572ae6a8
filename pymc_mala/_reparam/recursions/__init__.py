"""Series that are added together, read as one linear state-space model.

``reader`` follows latent variables through the graph, ``system`` gathers their recursions and what
the data see of them, ``ordering`` interleaves those in time, and ``filter`` runs along the result.
"""
