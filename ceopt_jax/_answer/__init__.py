"""From states to a `Result`, and its derivatives."""
