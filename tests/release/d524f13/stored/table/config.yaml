format: 1
algorithm:
  name: newton
problem:
  name: logistic
  loss: logistic
  l1: 0.0
  l2: 0.01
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
  target: kind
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
  test_share: 0.25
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
out: stored/table
checkpoint_every: null
metrics: []
exchange_cost: 1.0
gradient_cost: 1.0
precondition: none
keep_best: null
logger:
  name: tensorboard
  every: 6
  tensorboard: true
  progress: true
graph: 17837a4e972a8092
fingerprint: a7f3cd6266a9b9ea81902297d756c64ba3f32436c04200023eb5a313143f2d4e
built_in:
- algorithm=newton
versions:
  python: 3.11.7
  fedpd: 0.1.0
  torch: 2.14.1
  numpy: 2.4.6
  scipy: 1.17.1
  scikit-learn: 1.9.1
  networkx: 3.6.1
