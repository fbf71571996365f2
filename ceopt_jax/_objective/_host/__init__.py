"""Functions that Python calls: `on_host`, its workers, and the memory of their answers."""
