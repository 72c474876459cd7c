format: 1
algorithm:
  name: hippo
  mu_z: null
  mu_theta: null
  newton_share: null
  newton_choice: fixed
  hessian_every: null
problem:
  name: logistic
  loss: logistic
  l1: 0.02
  l2: 0.01
  intercept: null
  radius: null
  domain: all
  reduction: mean
data:
  name: file
  path: inputs/table.csv
  target: sold
  test_path: null
  drop: []
  keep: []
  categorical: []
  missing: []
  impute: mean
  id: null
  header: null
  separator: null
  decimal: null
  encoding: null
  sheet: null
  index_base: null
  scale: null
  rows: null
  test_share: 0.0
partition:
  name: iid
topology:
  name: small_world
  degree: 6
  rewire: 0.3
  keep: 1.0
  window: 5
  failure: 0.0
  burst: 1
clients: 4
workers: 1
device: cpu
dtype: null
timeout: 60.0
plugins: []
rounds: 12
tol: 0.0
reference: auto
participation: 0.5
seed: 0
out: stored/hippo
checkpoint_every: null
metrics: []
exchange_cost: 1.0
gradient_cost: 1.0
logger:
  every: 6
  tensorboard: false
  progress: true
graph: a165bb00a909c2cd
fingerprint: e5e2d460e4e691e49b9e0e1cc338d8dd94ab1573c6281d09e8081f73a1a0a3a3
versions:
  python: 3.11.7
  fedpd: 0.1.0
  torch: 2.14.1
  numpy: 2.4.6
  scipy: 1.17.1
  scikit-learn: 1.9.1
  networkx: 3.6.1
