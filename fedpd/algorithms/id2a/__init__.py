"""iD2A and MiD2A, with their sub-solvers."""
