# MT-PDHG, Figures 5 to 7: with 125 clients, three levels of dual agents.
defaults:
  - tree
branching: 5
