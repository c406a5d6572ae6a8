"""The learnt change of variables: latent blocks, found in a model's graph, and their maps."""
