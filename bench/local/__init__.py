"""The local solver beside SLSQP and IPOPT."""
