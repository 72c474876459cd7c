"""The loop, metrics, checkpoints, loggers and reports."""
