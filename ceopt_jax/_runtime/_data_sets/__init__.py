"""What `ce.map` does: it reads a data set, solves it in blocks, and saves the results."""
