# @package _global_
# HIPPO, Figure 1: the lasso on 3,000 rows of space_ga, 50 agents. Vary algorithm.newton_share.
# Δ_ii is constant: L_i for a gradient step and 0 for Newton's. algorithm.epsilon gives Theorem 1's common value.
defaults:
  - override /algorithm: hippo
  - override /problem: lasso
  - override /data: space_ga
  - override /partition: contiguous
  - override /topology: erdos_renyi
clients: 50
tol: 1.0e-8
metrics: [mean_error]
presets:
  problem: {lasso: {l1: 1, intercept: none, reduction: sum}}
  data: {space_ga: {rows: 3000}}
  topology: {erdos_renyi: {p: 0.1}}
  algorithm: {hippo: {mu_z: 0.3, newton_share: 0.5, hessian_every: 1}}
