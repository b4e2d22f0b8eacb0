"""What all domain decomposition methods share: index sets, restrictions and batched solvers."""
