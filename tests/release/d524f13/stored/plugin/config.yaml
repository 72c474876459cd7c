format: 1
algorithm:
  name: diffusion
  step_size: null
problem:
  name: linear
  loss: pseudo_huber
  l1: 0.0
  l2: 0.0
  intercept: null
  radius: null
  domain: all
  reduction: mean
  term: null
  class_weight: null
  std_errors: null
  cv: null
  penalties: null
data:
  name: steps
  slope: 2.0
  scale: null
  rows: null
  test_share: 0.0
partition:
  name: round_robin
topology:
  name: wheel
  keep: 1.0
  window: 5
  failure: 0.0
  burst: 1
compression:
  name: none
attack:
  name: none
clients: 5
workers: 1
device: cpu
dtype: null
timeout: 60.0
plugins:
- released_plugin
rounds: 12
tol: 0.0
reference: auto
participation: 1.0
seed: 0
out: stored/plugin
checkpoint_every: null
metrics: []
exchange_cost: 1.0
gradient_cost: 1.0
precondition: none
keep_best: null
logger:
  name: csv
  every: 6
  tensorboard: false
  progress: true
graph: 68db2a643bec3a62
fingerprint: e72d3e88938f1b79236da662b7c650c4072a00cda8edaae659a3af50b44404d4
versions:
  python: 3.11.7
  fedpd: 0.1.0
  torch: 2.14.1
  numpy: 2.4.6
  scipy: 1.17.1
  scikit-learn: 1.9.1
  networkx: 3.6.1
