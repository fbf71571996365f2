"""The interior-point solver. Begin with `_solver`."""
