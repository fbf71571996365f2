"""Strategies that are made from others, and whose state nests theirs."""
