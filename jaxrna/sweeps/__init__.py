"""Grids of settings, run as batches."""
