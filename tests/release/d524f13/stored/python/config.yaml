format: 1
algorithm:
  name: hippo
  mu_z: null
  mu_theta: null
  newton_share: null
  newton_choice: fixed
  hessian_every: null
  epsilon: null
topology:
  name: path
rounds: 12
tol: 0.0
reference: auto
participation: 1.0
seed: 0
out: stored/python
checkpoint_every: null
metrics: []
exchange_cost: 1.0
gradient_cost: 1.0
precondition: none
keep_best: null
graph: 4886daeddc9eac03
compression:
  name: none
attack:
  name: none
fingerprint: 12c94983ede9f00f02be059df18529efcd600ddb5297e5352582e0dd062a2911
versions:
  python: 3.11.7
  fedpd: 0.1.0
  torch: 2.14.1
  numpy: 2.4.6
  scipy: 1.17.1
  scikit-learn: 1.9.1
  networkx: 3.6.1
