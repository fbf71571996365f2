"""What the trace of the user's functions shows: identity, size, linearity and overflow."""
