"""Topologies, gossip, the transports and the traffic meter."""
