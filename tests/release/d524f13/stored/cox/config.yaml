format: 1
algorithm:
  name: newton
problem:
  name: cox
  l1: 0.0
  l2: 0.0
  radius: null
  domain: all
  reduction: mean
  term: null
  std_errors: null
  cv: null
  penalties: null
data:
  name: file
  path: inputs/patients.csv
  target: days
  positive: null
  test_path: null
  features:
  - age
  - dose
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
  event: died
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
  name: by_column
  column: ward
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
clients: null
workers: 1
device: cpu
dtype: null
timeout: 60.0
plugins: []
rounds: 12
tol: null
reference: auto
participation: 1.0
seed: 0
out: stored/cox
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
fingerprint: 385194a64472576c0111e216989b175b28b139d28d40c4f594df29f22e9a0352
built_in:
- algorithm=newton
- problem=cox
versions:
  python: 3.11.7
  fedpd: 0.1.0
  torch: 2.14.1
  numpy: 2.4.6
  scipy: 1.17.1
  scikit-learn: 1.9.1
  networkx: 3.6.1
