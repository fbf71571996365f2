"""Least squares: accuracy on hard fits, and the speed of many at once."""
