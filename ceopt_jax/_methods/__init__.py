"""The methods that a user can name, each with the strategy behind it."""
