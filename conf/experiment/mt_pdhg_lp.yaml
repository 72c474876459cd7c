# @package _global_
# MT-PDHG, Figures 3 and 4: a random linear program in 6 blocks, without scaling or restarts. Vary algorithm.rates.
defaults:
  - override /algorithm: mt_pdhg
  - override /problem: lp
  - override /partition: contiguous
  - override /topology: star
clients: 6
rounds: 15000
tol: 0
presets:
  problem: {lp: {m: 120, n: 300}}
  algorithm:
    mt_pdhg: &paper {restart: false, scaling: false, merge: false, output: last}
    pdhg: *paper
