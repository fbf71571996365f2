"""How often each solver finds the global optimum: `python -m bench.quality --help`."""
