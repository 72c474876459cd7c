"""Baselines for coupled problems."""
