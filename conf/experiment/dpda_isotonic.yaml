# @package _global_
# The DPDA-TV slides: the isotonic lasso on a graph that keeps 80% of its links, measured at the ergodic mean.
defaults:
  - override /algorithm: dpda_tv
  - override /problem: isotonic_lasso
  - override /data: isotonic
  - override /partition: contiguous
  - override /topology: directed_random
clients: 12
rounds: 2000
tol: 0
metrics: [distance]
presets:
  problem: {isotonic_lasso: {l1: 0.05, intercept: none, reduction: sum}}
  topology:
    directed_random: &changing {keep: 0.8, window: 5}
    small_world: *changing
    complete: *changing
    ring: *changing
  algorithm:
    dpda_tv: {restart: false, output: mean, gossip_factor: 10, alpha: 0}  # each f_i is strongly convex
    dpda_d: {output: mean, gossip_factor: 10}
