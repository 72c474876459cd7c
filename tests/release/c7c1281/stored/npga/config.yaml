format: 1
algorithm:
  name: npga
  variant: extra
  theta: 0.0
  alpha: null
  beta: null
  gamma: 0.5
problem:
  name: elastic_net
  loss: squared
  l1: 0.001
  l2: 0.5
  intercept: null
  radius: null
  domain: all
  reduction: mean
data:
  name: file
  path: inputs/table.csv
  target: price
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
  name: vertical
  widths: null
  columns: null
topology:
  name: path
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
out: stored/npga
checkpoint_every: null
metrics: []
exchange_cost: 1.0
gradient_cost: 1.0
logger:
  every: 6
  tensorboard: false
  progress: true
graph: 4886daeddc9eac03
fingerprint: db3784e1e227b7c988f960552bd9ed7ec1087bf3d3989e7ca3997258d0c81b1e
versions:
  python: 3.11.7
  fedpd: 0.1.0
  torch: 2.14.1
  numpy: 2.4.6
  scipy: 1.17.1
  scikit-learn: 1.9.1
  networkx: 3.6.1
