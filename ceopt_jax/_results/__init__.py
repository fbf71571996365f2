"""From the states of all starts to a `Result`, with its message and its derivatives."""
