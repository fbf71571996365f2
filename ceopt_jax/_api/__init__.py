"""The public calls, and `_solve`, which runs any of them."""
