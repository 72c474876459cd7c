"""How far a model is from the optimum, with proof: from network-wide sums, or from rows that are pooled."""
