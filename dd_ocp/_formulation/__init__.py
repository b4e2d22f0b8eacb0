"""Control problems and their optimality systems, in UFL."""
