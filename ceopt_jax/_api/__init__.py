"""The public calls and their checks."""
