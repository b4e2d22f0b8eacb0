"""Overlapping Schwarz methods: subdomains, subdomain solvers and coarse levels."""
