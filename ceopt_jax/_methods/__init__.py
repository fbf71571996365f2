"""The distributions: how each starts, samples and refits."""
