"""Companions of a solve: forward solves, the Taylor test, warm starts and the choice of alpha."""
