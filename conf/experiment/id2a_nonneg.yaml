# @package _global_
# iD2A, Experiment II: ridge regression with non-negative predictions, on 9 unscaled rows of California housing.
defaults:
  - override /algorithm: id2a
  - override /problem: nonneg_regression
  - override /data: california_housing
  - override /partition: vertical
  - override /topology: path
clients: 8
tol: 1.0e-10
metrics: [distance]
presets:
  problem: {nonneg_regression: {l2: 100, intercept: penalized}}
  data: {california_housing: {rows: 9, scale: none}}
  algorithm:  # Theorem 3, and Algorithm 5 inside
    id2a: &paper {schedule: strongly_convex, accuracy: theorem, inner_restart: false, tight_kappa: true}
    mid2a: *paper
