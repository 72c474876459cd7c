format: 1
algorithm:
  name: extra
  step_size: null
topology:
  name: ring
rounds: 3
tol: null
reference: auto
participation: 1.0
seed: 0
out: python
checkpoint_every: null
metrics: []
exchange_cost: 1.0
gradient_cost: 1.0
graph: 112b14772aed37da
fingerprint: cd47bd99a39cf421c6c18ed9255134e3060e979e080d72ba2e91c1aab4ebe451
versions:
  python: 3.11.7
  fedpd: 0.1.0
  torch: 2.14.1
  numpy: 2.4.6
  scipy: 1.17.1
  scikit-learn: 1.9.1
  networkx: 3.6.1
