# @package _global_
# OPTRA, Figures 1, 2 and 4: correlated least squares on 20 clients, with the paper's steps.
# The paper's loss has no factor ½, so its step sizes and ν are doubled here, and its β is halved.
defaults:
  - override /algorithm: optra
  - override /problem: least_squares
  - override /data: correlated
  - override /partition: contiguous
  - override /topology: erdos_renyi
clients: 20
rounds: 20000
tol: 0
metrics: [bregman, function_error]
presets:
  problem: {least_squares: {intercept: none, reduction: sum}}
  topology: {erdos_renyi: {p: 0.1}}
  algorithm:
    optra: {restart: false, horizon: "${or_else:${rounds},20000}", nu: 200, gossip_rounds: 2}
    extra: {step_size: 2.0e-5}
    next: {step_size: 2.0e-5}
    diging: {step_size: 2.0e-5}
    acc_dngd: {step_size: 3.0e-7}
    apm_c: {c: 0.2, beta: 5000, mu: 0}
    dpsgd: {step_size: 2.0e-5, batch_size: 2}
