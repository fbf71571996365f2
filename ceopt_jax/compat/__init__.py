"""The calling convention of the MATLAB package CEopt, for porting scripts line by line."""

from ._ceopt import CEopt

__all__ = ["CEopt"]
