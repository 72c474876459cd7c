# FedAvg's split (McMahan and others, 2017): each client gets two shards of rows sorted by label.
defaults:
  - label_shards
shards: 2
