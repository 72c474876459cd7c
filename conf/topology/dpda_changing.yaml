# The DPDA-TV slides: a directed graph with 80% of its arcs up, and each at least once in 5 exchanges.
defaults:
  - directed_random
keep: 0.8
window: 5
