# The root. A primary config of your own extends it with `defaults: [fedpd, _self_]`.
# The registries supply the choices, so that plugins have theirs too. `fedpd list GROUP` shows them with their options,
# and `fedpd --cfg` shows every key with its default.
defaults:
  - _self_
  - algorithm: auto
  - problem: logistic
  - data: auto
  - partition: iid
  - topology: small_world
  - compression: none
  - attack: none
  - logger: tensorboard
  - experiment: null
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

hydra:
  output_subdir: null # a run's own config.yaml is the record
  job:
    config:
      override_dirname:
        exclude_keys: [out]
