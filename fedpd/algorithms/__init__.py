"""What happens in a round: a sub-package for each paper that needs helpers, and for each family of baselines."""
