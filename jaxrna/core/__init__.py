"""The mathematics, free of optax transformations and solvers."""
