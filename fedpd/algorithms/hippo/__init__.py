"""HIPPO: its rounds, its Newton agents, and what it adapts between epochs."""
