"""Solves with the state operator of one time step."""
