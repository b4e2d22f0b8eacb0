"""Multigrid with incomplete LU smoothing in downstream order, on vectors and blocks of columns."""
