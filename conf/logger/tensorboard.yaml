tensorboard: true
progress: true
every: null
