"""Clients, the problem forms and their reference optima."""

from fedpd.problems import intersection, linear_kinds, lp, neural, resources

__all__ = ["intersection", "linear_kinds", "lp", "neural", "resources"]
