format: 1
algorithm:
  name: extra
  step_size: null
topology:
  name: path
rounds: 12
tol: 0.0
reference: auto
participation: 1.0
seed: 0
out: stored/frame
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
fingerprint: 12cf2a51fb390e4af386e1cb1f8589e2f29ef9171e6201bbd3827f14d4e9c609
versions:
  python: 3.11.7
  fedpd: 0.1.0
  torch: 2.14.1
  numpy: 2.4.6
  scipy: 1.17.1
  scikit-learn: 1.9.1
  networkx: 3.6.1
