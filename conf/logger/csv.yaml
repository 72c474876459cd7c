tensorboard: false
progress: true
every: null
