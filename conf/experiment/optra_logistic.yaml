# @package _global_
# OPTRA, Figures 3 and 5: logistic regression on the Parkinson's data, 60 clients, with the paper's steps and L = 24.
# The paper's data set has its columns shifted to [0, 1], though the model has no intercept.
defaults:
  - override /algorithm: optra
  - override /problem: logistic
  - override /data: parkinsons
  - override /partition: contiguous
  - override /topology: erdos_renyi
clients: 60
rounds: 15000
tol: 0
metrics: [bregman, function_error]
presets:
  problem: {logistic: {l2: 0, intercept: none, shift: true, reduction: sum}}
  data: {parkinsons: {scale: minmax}}
  topology: {erdos_renyi: {p: 0.1}}
  algorithm:
    optra: {restart: false, horizon: "${or_else:${rounds},15000}", nu: 1500, gossip_rounds: 2, smoothness: 24}
    extra: {step_size: 0.005}
    next: {step_size: 0.01}
    diging: {step_size: 0.01}
    acc_dngd: {step_size: 4.17e-4, smoothness: 24}
    apm_c: {c: 0.2, beta: 10000, mu: 0, smoothness: 24}
    dpsgd: {step_size: 0.001, batch_size: 3}
