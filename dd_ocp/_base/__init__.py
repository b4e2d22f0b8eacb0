"""Exceptions, and utilities for MPI, PETSc and files."""
