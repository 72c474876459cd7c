"""Readers, scaling and partitioners."""

from fedpd.data import files, named

__all__ = ["files", "named"]
