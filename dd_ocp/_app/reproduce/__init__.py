"""The published tables, recomputed with this package's solvers."""
