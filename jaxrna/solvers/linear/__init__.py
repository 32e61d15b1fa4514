"""Iterations for linear systems, which serve `solve_linear` and every derivative."""
