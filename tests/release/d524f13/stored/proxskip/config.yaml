format: 1
algorithm:
  name: proxskip
  step_size: null
  probability: null
  batch_size: null
problem:
  name: least_squares
  loss: squared
  l1: 0.0
  l2: 0.1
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
  name: file
  path: inputs/table.csv
  target: price
  positive: null
  test_path: null
  features: null
  drop: []
  keep: []
  categorical: []
  numeric: []
  missing: []
  not_missing: []
  impute: mean
  reference: []
  weights: null
  weight_type: precision
  offset: null
  exposure: null
  event: null
  site_effects: false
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
compression:
  name: none
attack:
  name: none
clients: 4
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
out: stored/proxskip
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
graph: c4a86c4fb383da13
fingerprint: 9cace9a6599abe9746720d86b664dacbf57e6bd8750d80d062db688f29c24678
built_in:
- algorithm=proxskip
versions:
  python: 3.11.7
  fedpd: 0.1.0
  torch: 2.14.1
  numpy: 2.4.6
  scipy: 1.17.1
  scikit-learn: 1.9.1
  networkx: 3.6.1
