format: 1
algorithm:
  name: mt_pdhg
  setting: hierarchical
  rates:
  - 1
  - 2
  costs: null
  penalty: prj
  xi: 1.0
  similarity: null
  eta: null
  inner_steps: null
  distance: euclidean
  warm_start: 0
  restart: true
  merge: true
  scaling: true
  output: mean
  link_costs: null
  rho: null
  widen: true
  subgradient_bound: null
problem:
  name: lp
  m: 60
  n: 150
data:
  name: file
  path: inputs/blend.mps
  target: null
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
  name: small_world
  degree: 6
  rewire: 0.3
  keep: 1.0
  window: 5
  failure: 0.0
  burst: 1
compression:
  name: none
attack:
  name: none
clients: 2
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
out: stored/mt_pdhg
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
graph: dae3158dd070817d
fingerprint: 96a051e4029b7c6d82d03586ac7a62ddcae4a0e9bd3b777d4b93a436b4a4c353
versions:
  python: 3.11.7
  fedpd: 0.1.0
  torch: 2.14.1
  numpy: 2.4.6
  scipy: 1.17.1
  scikit-learn: 1.9.1
  networkx: 3.6.1
