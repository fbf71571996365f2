"""The Cross-Entropy method for non-convex, constrained optimisation, in JAX."""

from ._variables import Box, Choice, Integer

__all__ = ["Box", "Choice", "Integer"]
