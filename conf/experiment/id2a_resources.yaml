# @package _global_
# iD2A, Experiment III: 20 agents share 10 resources. At the paper's size of q none runs out; try problem.appetite=300.
defaults:
  - override /algorithm: id2a
  - override /problem: resource_allocation
  - override /topology: erdos_renyi
clients: 20
tol: 1.0e-8
metrics: [distance]
presets:
  problem: {resource_allocation: {appetite: 1}}
  topology: {erdos_renyi: {p: 0.1}}
  algorithm:  # Theorem 1, and Algorithm 5 inside. The paper tunes δ by hand, and so did we
    id2a: &paper {schedule: general, accuracy: theorem, inner_restart: false, delta: 3}
    mid2a: *paper
