"""The null-space method in time: sweeps over the steps, and iterations on the controls."""
