"""From the user's pytree of variables to flat vectors, and back."""
