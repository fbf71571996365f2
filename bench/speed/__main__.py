"""Measure speed and memory beside the peers. Run nothing else meanwhile."""

import argparse
import json
import os
from pathlib import Path
from typing import Any

# Some measurements start a second process, which needs room on the same accelerator.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

from ..tables import markdown
from ..timing import hardware
from .sections import SECTIONS

ROOT = Path(__file__).parents[2]


def draw(rows: list[dict[str, Any]]) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for name in list(rows[0])[1:]:
        axes.loglog([row["starts"] for row in rows], [row[name] for row in rows], "o-", label=name)
    axes.set(
        xlabel="starts (100 samples x 10 variables each)", ylabel="million evaluations a second"
    )
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(ROOT / "bench" / "results" / "speed" / "throughput.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.speed", description=__doc__)
    parser.add_argument("--section", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()

    folder = ROOT / "bench" / "results" / "speed"
    folder.mkdir(parents=True, exist_ok=True)
    for name in options.section:
        rows = SECTIONS[name](options.repeats)
        (folder / f"{name}.json").write_text(json.dumps({"hardware": hardware(), "rows": rows}))
        print(f"{SECTIONS[name].__doc__}\n\n{markdown(rows)}\n", flush=True)
        if name == "batch_sizes":
            draw(rows)
    print(hardware())


if __name__ == "__main__":
    main()
