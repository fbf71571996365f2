"""Jobs that people really bring, solved with default settings."""
