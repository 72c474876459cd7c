"""Baselines that mix with their neighbours in each round."""
