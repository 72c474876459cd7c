"""Baselines with a server, whose clients train locally."""
