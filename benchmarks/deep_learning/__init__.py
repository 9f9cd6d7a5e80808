"""Time to a held-out loss on deep-learning workloads."""
