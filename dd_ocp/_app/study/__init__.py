"""A problem file solved over a grid of values of its keys."""
