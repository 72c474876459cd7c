"""Clients, the problem forms and their reference optima."""

from fedpd.problems import linear, lp

__all__ = ["linear", "lp"]
