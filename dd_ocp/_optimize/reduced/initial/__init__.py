"""The steps of the reduced-space method if the only control is the initial state."""
