"""Bordered systems: a dense solve for the scalar parameters around any field preconditioner."""
