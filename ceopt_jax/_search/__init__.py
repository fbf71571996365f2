"""The search as pure functions of a state. Begin with `loop.py`."""
