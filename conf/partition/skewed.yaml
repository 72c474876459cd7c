# A strong skew: each class is dealt in Dirichlet(0.1) shares.
defaults:
  - dirichlet
alpha: 0.1
