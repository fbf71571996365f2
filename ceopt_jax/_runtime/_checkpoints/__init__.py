"""Saving a search, and resuming it. docs/long-runs.md describes the format."""
