# @package _global_
# MT-PDHG, Figures 5 to 7: the hinge loss on w8a, 125 clients below 31 dual agents. Vary algorithm.rates.
# For AMT-PDHG, add algorithm=amt_pdhg problem.l2=0.01 rounds=500.
defaults:
  - override /algorithm: mt_pdhg
  - override /problem: svm
  - override /data: w8a
  - override /topology: tree
clients: 125
rounds: 3000
tol: 0
presets:
  problem: {svm: {l2: 0, radius: 5, intercept: none}}
  data: {w8a: {scale: unit_rows}}
  algorithm:
    mt_pdhg: &paper
      restart: false
      merge: false
      widen: false
      subgradient_bound: 0.008 # the paper's 1, since our objective is the paper's over 125
      inner_steps: ${or_else:${rounds},3000}
    amt_pdhg: *paper
