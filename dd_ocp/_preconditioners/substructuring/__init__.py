"""Neumann-Neumann and Robin-Robin, with one level or as BDDC."""
