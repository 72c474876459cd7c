# @package _global_
# iD2A, Experiment III: 20 agents share 10 resources.
# The seed is the first that gives the paper's κ_C = 99 and κ_A = 8, with a resource that runs out.
defaults:
  - override /algorithm: id2a
  - override /problem: resource_allocation
  - override /topology: erdos_renyi
clients: 20
seed: 24610
tol: 1.0e-8
metrics: [distance]
presets:
  problem: {resource_allocation: {appetite: 1, condition: 1000}}
  topology: {erdos_renyi: {p: 0.1}}
  algorithm:  # Theorem 1, and Algorithm 5 inside. The paper tunes δ by hand, and so did we
    id2a: &paper {schedule: general, accuracy: theorem, inner_restart: false, delta: 4}
    mid2a: *paper
