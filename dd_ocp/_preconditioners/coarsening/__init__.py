"""Coarse spaces, their Galerkin systems, and the transfers between levels."""
