format: 1
algorithm:
  name: dpda_d
  gamma: null
  c: null
  output: last
  gossip_factor: null
problem:
  name: isotonic_lasso
  loss: squared
  l1: 0.001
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
  name: ring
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
out: stored/dpda_d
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
graph: f6e12375492b80b6
fingerprint: a2a466374bc6f5bbd1e73373cfdfbec2afb1362690459a7c7c1068d4cd3bcd4b
versions:
  python: 3.11.7
  fedpd: 0.1.0
  torch: 2.14.1
  numpy: 2.4.6
  scipy: 1.17.1
  scikit-learn: 1.9.1
  networkx: 3.6.1
