"""Checks, limits, statuses and pytree helpers."""
