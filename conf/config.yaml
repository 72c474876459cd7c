# The options of algorithm, problem, data, partition and topology come from the registries, so that plugins have
# theirs too. `fedpd list GROUP` shows them, and `fedpd --cfg` shows every key with its default.
defaults:
  - _self_
  - algorithm: auto
  - problem: logistic
  - data: auto
  - partition: iid
  - topology: small_world
  - logger: tensorboard
  - experiment: null

# Options that apply only when their plugin is chosen, as in presets.algorithm.extra.step_size.
presets: {}
