"""From the user's pytree or model to the loop's leaves, and back."""
