"""From a problem to a reduced model: the three routes, groups of ranks, and checkpoints."""
