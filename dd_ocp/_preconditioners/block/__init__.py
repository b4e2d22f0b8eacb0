"""Robust block preconditioners, for one field and for Stokes flow."""
