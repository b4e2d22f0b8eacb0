"""One linear solve: Krylov methods, the choice of a preconditioner, and spectra."""
