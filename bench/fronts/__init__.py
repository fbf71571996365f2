"""Fronts of several objectives, beside pymoo's NSGA-II."""
