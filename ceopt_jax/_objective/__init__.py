"""The user's functions, as one function from a point to its values."""
