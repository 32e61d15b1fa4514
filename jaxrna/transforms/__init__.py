"""The methods, each an optax transformation."""
