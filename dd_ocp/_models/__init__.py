"""Predefined state equations and their stabilisation, in UFL."""
