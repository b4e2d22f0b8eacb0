"""The state and the adjoint, step by step."""
