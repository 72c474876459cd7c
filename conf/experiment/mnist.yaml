# @package _global_
# Federated training of a small network on MNIST, 20 clients. Vary algorithm and partition.
defaults:
  - override /algorithm: fedavg
  - override /problem: neural
  - override /data: mnist
  - override /topology: star
clients: 20
rounds: 40
presets:
  partition: {dirichlet: {alpha: 0.1}}
