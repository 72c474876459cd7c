"""Who talks to whom, and at what cost: topologies, gossip and the traffic meter."""
