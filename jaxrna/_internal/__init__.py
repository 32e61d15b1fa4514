"""Helpers with no numerical method: pytree algebra, staging, operators and checks."""
