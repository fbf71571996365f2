"""Where a search runs: the evaluators, the host driver, devices and checkpoints."""
