"""The iteration and the loops."""
