format: 1
algorithm:
  name: tracking_admm
  c: null
  inner_cut: 0.5
  inner_limit: 2000
  adapt: true
problem:
  name: resource_allocation
  form: energy
  resources: 10
  width: 2
  appetite: 300.0
data:
  name: auto
  scale: null
  rows: null
  test_share: 0.0
partition:
  name: iid
topology:
  name: ring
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
plugins: []
rounds: 12
tol: 0.0
reference: auto
participation: 1.0
seed: 0
out: stored/tracking_admm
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
graph: d9016a88b396c6a8
fingerprint: 233924c4e6d787acf584b8d842481e7e439cbd9be4f5f6733aef5b9e2fe9f24a
versions:
  python: 3.11.7
  fedpd: 0.1.0
  torch: 2.14.1
  numpy: 2.4.6
  scipy: 1.17.1
  scikit-learn: 1.9.1
  networkx: 3.6.1
