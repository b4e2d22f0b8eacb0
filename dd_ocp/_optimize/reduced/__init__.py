"""The reduced-space method for problems in time: time stepping eliminates the state."""
