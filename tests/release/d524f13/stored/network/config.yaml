format: 1
algorithm:
  name: scaffold
  step_size: null
  local_epochs: null
  batch_size: null
  local_steps: null
  optimizer: sgd
  momentum: 0.0
  weight_decay: null
  clip: null
  schedule: constant
  schedule_rounds: null
  keep_optimizer: false
problem:
  name: neural
  model: mlp
  hidden:
  - 4
  dropout: 0.0
  loss: cross_entropy
  l2: 0.0
  term: null
  personal: []
  trained_only: false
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
precondition: none
keep_best: null
logger:
  name: csv
  every: 6
  tensorboard: false
  progress: true
graph: 6921618b2fefecc2
made_of:
  frozen weights: e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855
  trained or personal layers: ba1e0979900bde0e448469b25de7245395e80c6f1c2974b7ed10958d30331d4f
  l2: 8aed642bf5118b9d3c859bd4be35ecac75b6e873cce34e7b6f554b06f75550d7
  dropout: 4f53cda18c2baa0c0354bb5f9a3ecbe5ed12ab4d8e11ba873c2f11161202b945
  model or criterion (as run on cpu):
  - 1.264622688293457
  - 1.0
fingerprint: dfdb310cd6d8b403fd33038bca16a59566cc7d36251fbd8513c6b3d82d0f123d
versions:
  python: 3.11.7
  fedpd: 0.1.0
  torch: 2.14.1
  numpy: 2.4.6
  scipy: 1.17.1
  scikit-learn: 1.9.1
  networkx: 3.6.1
