"""Where and how a search runs."""
