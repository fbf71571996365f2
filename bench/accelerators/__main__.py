"""Count what an iteration costs an accelerator. Nothing runs there, so nothing here is a time."""

import argparse
import sys
import time

from ceopt_jax._search._loop import LONG_ROUND
from ceopt_jax._strategy._protocol import ROUND

from ..tables import markdown
from . import compilers, hlo, programs


def gpu_row(name: str, solve: programs.Solve) -> dict[str, object]:
    program = hlo.Program(compilers.optimised("gpu", solve))
    counts = {"launches": hlo.launches, "of them copies": hlo.copies, "host reads": hlo.host_reads}
    step = [program.per_descent_step(cost) for cost in (hlo.launches, hlo.host_reads)]
    return {
        "A100": name,
        **{label: program.per_iteration(cost) for label, cost in counts.items()},
        "a step of descents: launches, reads": ""
        if step[0] is None
        else "{:.0f}, {:.0f}".format(*step),
    }


def tpu_row(name: str, solve: programs.Solve) -> dict[str, object]:
    began, stride = time.perf_counter(), LONG_ROUND if name.startswith("Classic") else ROUND
    program = hlo.Program(compilers.optimised("tpu", solve))
    seconds, estimate = time.perf_counter() - began, program.per_iteration(hlo.cycles, stride)
    return {
        "TPU v5e": name,
        "estimated cycles": f"{estimate:,.0f}",
        "seconds to compile here": seconds,
    }


def check() -> None:
    """Fail if a count is above its ceiling, or if a feature does not compile for a GPU."""
    rows = [gpu_row(name, row.solve) for name, row in programs.OURS.items()]
    print(markdown(rows))
    for name, solve in programs.features().items():
        compilers.optimised("gpu", solve)
        print(f"Compiled for an A100: {name}")
    for row, own in zip(rows, programs.OURS.values(), strict=True):
        if (
            not 1 <= row["launches"] <= own.most_launches
            or row["host reads"] > programs.MOST_HOST_READS
        ):
            sys.exit(f"{row}: the ceilings are {own.most_launches} and {programs.MOST_HOST_READS}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.accelerators", description=__doc__)
    parser.add_argument("what", choices=["gpu", "tpu", "check"])
    what = parser.parse_args().what
    if what == "check":
        return check()
    solvers = {name: row.solve for name, row in programs.OURS.items()} | programs.peers()
    measure = gpu_row if what == "gpu" else tpu_row
    print(markdown([measure(name, solve) for name, solve in solvers.items()]))


if __name__ == "__main__":
    main()
