"""What `least_squares` adds to a search: residuals, losses, their Jacobian, and error bars.

The local solver sees the residuals only as a small triangular factor. Optimistix's
Levenberg-Marquardt calls the function itself and knows no bounds, so it cannot be driven by ask and
tell. Lineax solves a system, where a fit needs the factor itself.
"""
