"""Local searches, which follow derivatives from one point."""
