format: 1
algorithm:
  name: extra
  step_size: null
problem:
  name: logistic
  loss: logistic
  l1: 0.0
  l2: 0.01
  intercept: null
  radius: null
  domain: all
  reduction: mean
data:
  name: file
  path: spacer.csv
  target: '2'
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
  name: ring
  keep: 1.0
  window: 5
  failure: 0.0
  burst: 1
clients: null
workers: 1
device: cpu
dtype: null
timeout: 60.0
plugins: []
rounds: 3
tol: null
reference: auto
participation: 1.0
seed: 0
out: spacer
checkpoint_every: null
metrics: []
exchange_cost: 1.0
gradient_cost: 1.0
logger:
  every: null
  tensorboard: true
  progress: true
graph: 112b14772aed37da
fingerprint: 24dd5b33b7fe508d6cdf62454879d76fb2b9d0456d907aa9f2a8876297cc465b
versions:
  python: 3.11.7
  fedpd: 0.1.0
  torch: 2.14.1
  numpy: 2.4.6
  scipy: 1.17.1
  scikit-learn: 1.9.1
  networkx: 3.6.1
