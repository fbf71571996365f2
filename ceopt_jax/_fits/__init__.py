"""The local solver and the statistics of a fit, which see its residuals only as a small factor.

Optimistix's Levenberg-Marquardt calls the function itself and knows no bounds, so it cannot be
driven by ask and tell. Lineax solves a system, where a fit needs the factor itself.
"""
