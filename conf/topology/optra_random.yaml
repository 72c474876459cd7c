# The graph of OPTRA and HIPPO, and of iD2A's third experiment: each link with probability 0.1.
defaults:
  - erdos_renyi
p: 0.1
