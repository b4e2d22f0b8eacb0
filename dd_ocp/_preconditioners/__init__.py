"""Preconditioners for the optimality system. Each one checks its requirements on the operator."""
