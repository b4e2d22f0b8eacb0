"""Two-level Schwarz for incompressible flow, with vertex-based subdomains and coarse space."""
