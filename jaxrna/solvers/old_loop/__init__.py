"""The loop of the solvers that have not yet moved to `loop`."""
