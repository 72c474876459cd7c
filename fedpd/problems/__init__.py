"""Clients, the problem forms and their reference optima."""

from fedpd.problems import linear

__all__ = ["linear"]
