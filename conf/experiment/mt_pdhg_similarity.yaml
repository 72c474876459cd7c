# @package _global_
# MT-PDHG, Figure 8: 10 clients that have part of their rows in common, below one dual agent. Vary partition.private.
# For AMT-PDHG, add algorithm=amt_pdhg problem.l2=0.1 rounds=200.
defaults:
  - override /algorithm: mt_pdhg
  - override /problem: svm
  - override /data: w8a
  - override /partition: overlap
  - override /topology: tree
clients: 10
rounds: 500
tol: 0
presets:
  problem: {svm: {l2: 0, radius: 5, intercept: none, reduction: client_mean}}
  data: {w8a: {scale: unit_rows, test_share: 0.99}} # trains on a random 1%
  topology: {tree: {branching: 10}}
  algorithm:
    mt_pdhg: &paper # the type-0 setup: a = 2γ√m, for the private share γ
      restart: false
      widen: false
      subgradient_bound: ${oc.select:partition.private,1}
      inner_steps: ${or_else:${rounds},500}
    amt_pdhg:
      <<: *paper
      warm_start: 221 # enough for Corollary 4.3 if γ ≥ 0.1
