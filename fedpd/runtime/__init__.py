"""How one run proceeds: the loop, stopping, checkpoints, loggers and launching."""
