"""Readers, scaling and partitioners."""

from fedpd.data import files, generators, images, named

__all__ = ["files", "generators", "images", "named"]
