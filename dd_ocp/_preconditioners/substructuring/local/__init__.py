"""The matrices of a rank's local subdomains, and their solvers."""
