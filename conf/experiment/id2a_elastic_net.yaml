# @package _global_
# iD2A, Experiment I: the elastic net on 20 unscaled rows of California housing, split by columns along a path.
defaults:
  - override /algorithm: id2a
  - override /problem: elastic_net
  - override /data: california_housing
  - override /partition: vertical
  - override /topology: path
clients: 8
tol: 1.0e-10
metrics: [distance]
presets:
  problem: {elastic_net: {l1: 10, l2: 90, intercept: penalized}}
  data: {california_housing: {rows: 20, scale: none}}
  algorithm:  # Theorem 3, and Algorithm 5 inside
    id2a: &paper {schedule: strongly_convex, accuracy: theorem, inner_restart: false, tight_kappa: true}
    mid2a: *paper
