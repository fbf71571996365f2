"""Fronts of several objectives, as batches of ordinary solves that are aimed at their points."""
