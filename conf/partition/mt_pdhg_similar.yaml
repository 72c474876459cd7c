# MT-PDHG, Figure 8: 40% of a client's rows are its own, and all clients hold the rest.
defaults:
  - overlap
private: 0.4
