"""From UFL forms to arrays: dofs, compiled forms, vectors and matrices."""
