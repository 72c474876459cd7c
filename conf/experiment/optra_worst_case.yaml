# @package _global_
# OPTRA, Theorem 2: the hard instance of its lower bounds, on a path whose two ends hold the data. Vary algorithm.
defaults:
  - override /algorithm: optra
  - override /problem: least_squares
  - override /data: worst_case
  - override /partition: contiguous
  - override /topology: path
clients: 16
rounds: 1000
tol: 0
precondition: none # the bounds are for gossip alone
metrics: [bregman, function_error]
presets:
  problem: {least_squares: {intercept: none, reduction: sum}}
  algorithm:
    optra: &paper {restart: false, horizon: "${or_else:${rounds},1000}"}
    optra_n: *paper
    primal_dual: {output: mean}
