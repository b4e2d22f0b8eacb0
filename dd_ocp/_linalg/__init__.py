"""Distributed sparse matrices as arrays, and their products."""
