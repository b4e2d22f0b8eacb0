"""Quadratic models with bounds and an L1 cost."""
