"""Measure speed and memory beside the peers. Run nothing else meanwhile."""

import argparse
import json
import os
from pathlib import Path

# Some measurements start a second process, which needs room on the same accelerator.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

from ..hardware import hardware
from ..tables import markdown
from .sections import SECTIONS

ROOT = Path(__file__).parents[2]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.speed", description=__doc__)
    parser.add_argument("--section", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()

    folder = ROOT / "bench" / "results" / "speed"
    folder.mkdir(parents=True, exist_ok=True)
    for name in options.section:
        rows = SECTIONS[name](options.repeats)
        (folder / f"{name}.json").write_text(json.dumps({"hardware": hardware(), "rows": rows}))
        print(f"{SECTIONS[name].__doc__}\n\n{markdown(rows)}\n", flush=True)
    print(hardware())


if __name__ == "__main__":
    main()
