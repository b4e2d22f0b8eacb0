"""The multigrid cycle and its smoothers."""
