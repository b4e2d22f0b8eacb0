"""Steps for nonlinear problems, and their globalisation."""
