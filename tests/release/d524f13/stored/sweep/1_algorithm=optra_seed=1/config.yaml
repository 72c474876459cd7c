format: 1
algorithm:
  name: optra
  horizon: null
  nu: null
  gossip_rounds: null
  restart: true
  smoothness: null
problem:
  name: poisson
  loss: poisson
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
  name: counts
  rows_each: 50
  width: 2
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
clients: 3
workers: 1
device: cpu
dtype: null
timeout: 60.0
plugins: []
rounds: 3
tol: null
reference: auto
participation: 1.0
seed: 1
out: stored/sweep/1_algorithm=optra_seed=1
checkpoint_every: null
metrics: []
exchange_cost: 1.0
gradient_cost: 1.0
precondition: none
keep_best: null
logger:
  name: csv
  every: null
  tensorboard: false
  progress: true
graph: 17837a4e972a8092
fingerprint: af36a9d1a1b9c41bf8a0bf4182ef93cd15484b0467ac05c06946b6d70d519005
versions:
  python: 3.11.7
  fedpd: 0.1.0
  torch: 2.14.1
  numpy: 2.4.6
  scipy: 1.17.1
  scikit-learn: 1.9.1
  networkx: 3.6.1
