"""`ce.Local()` beside SLSQP and IPOPT.

published: how many of Hock and Schittkowski's problems each solves.
batches: the time for each of 2,000 small constrained problems.
"""

import argparse

from ..hardware import hardware
from ..tables import markdown
from . import batches, published

PARTS = {"published": published.measure, "batches": batches.measure}

parser = argparse.ArgumentParser(prog="python -m bench.local", description=__doc__)
parser.add_argument("part", choices=PARTS)
print(markdown(PARTS[parser.parse_args().part]()), hardware(), sep="\n\n")
