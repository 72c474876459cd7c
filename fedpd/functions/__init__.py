"""Losses, proximable terms and the linear algebra under the oracles."""
