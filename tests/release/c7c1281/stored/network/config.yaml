format: 1
algorithm:
  name: scaffold
  step_size: null
  local_epochs: null
  batch_size: null
problem:
  name: neural
  model: mlp
  hidden:
  - 4
  dropout: 0.0
  loss: cross_entropy
  l2: 0.0
data:
  name: file
  path: inputs/table.csv
  target: kind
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
  name: star
  keep: 1.0
  window: 5
  failure: 0.0
  burst: 1
clients: 3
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
out: stored/network
checkpoint_every: null
metrics: []
exchange_cost: 1.0
gradient_cost: 1.0
logger:
  every: 6
  tensorboard: false
  progress: true
graph: 6921618b2fefecc2
fingerprint: dfdb310cd6d8b403fd33038bca16a59566cc7d36251fbd8513c6b3d82d0f123d
versions:
  python: 3.11.7
  fedpd: 0.1.0
  torch: 2.14.1
  numpy: 2.4.6
  scipy: 1.17.1
  scikit-learn: 1.9.1
  networkx: 3.6.1
