"""OPTRA, and the primal-dual scheme that it accelerates."""
