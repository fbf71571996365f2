"""Composes a strategy for a call, and carries it forward in compiled loops."""
