"""The null-space method with a low-rank observation, for a distant observation."""
