"""Count what a search costs an accelerator. Nothing runs there, so only compiling is timed."""

import argparse
import sys

import jax

from ceopt_jax._search._functions import ROUND

from ..tables import markdown
from . import compilers, hlo, programs, solves

Counts = dict[str, float | None]

LAUNCHES, READS = "launches in an iteration", "host reads in an iteration"
STEP_LAUNCHES, STEP_READS = "launches in a local step", "host reads in a local step"


def gpu_counts(solve: programs.Solve) -> Counts:
    program = hlo.Program(compilers.optimised("gpu", solve))
    return {
        LAUNCHES: program.per_iteration(hlo.launches),
        "of them copies": program.per_iteration(hlo.copies),
        READS: program.per_iteration(hlo.host_reads),
        STEP_LAUNCHES: program.per_local_step(hlo.launches),
        STEP_READS: program.per_local_step(hlo.host_reads),
    }


def tpu_counts(name: str, solve: programs.Solve) -> dict[str, str]:
    stride = 2 * ROUND if name.startswith("Classic") else ROUND
    program = hlo.Program(compilers.optimised("tpu", solve))
    return {"estimated cycles": f"{program.per_iteration(hlo.cycles, stride):,.0f}"}


def solve_row(name: str, case: programs.Case) -> dict[str, object]:
    with jax.enable_x64(case.is_float64):
        tally, answers = solves.measure(case.solve, case.keys)
        solved = case.solved(answers)
    row: dict[str, object] = {"Whole solve": name, "solved": f"{solved:.1%}"}
    for part, launches in tally.launches.items():
        passes = tally.passes[part]
        row[part] = f"{passes:,.0f} x {launches / passes:.1f}" if passes else f"{launches:,.0f}"
    total = sum(tally.launches.values())
    return row | {"launches": f"{total:,.0f}", "host reads": f"{tally.host_reads:,.0f}"}


def faults(name: str, counts: Counts, ceilings: Counts) -> list[str]:
    """A ceiling of `None` is for a loop that the program must not have."""

    def holds(count: float | None, most: float | None) -> bool:
        return count == most if count is None or most is None else 0 < count <= most

    return [
        f"{name}: {counts[label]} {label}, against a ceiling of {most}"
        for label, most in ceilings.items()
        if not holds(counts[label], most)
    ]


def check() -> None:
    """Fail if a count is above its ceiling, or if a feature does not compile for a GPU."""
    found = []
    for name, row in programs.OURS.items():
        counts = gpu_counts(row.solve)
        ceilings = {
            LAUNCHES: row.most_launches,
            READS: programs.MOST_HOST_READS,
            STEP_LAUNCHES: row.most_step_launches,
            STEP_READS: row.most_step_launches and programs.MOST_STEP_HOST_READS,
        }
        found += faults(name, counts, ceilings)
        print(f"{name}: {counts}", flush=True)
    for name, most in programs.MOST_CPU_KERNELS.items():
        kernels = hlo.Program(compilers.optimised("cpu", programs.OURS[name].solve)).fusions
        print(f"{name}: {kernels} kernels on a CPU", flush=True)
        found += faults(name, {"kernels on a CPU": kernels}, {"kernels on a CPU": most})
    case = programs.fits_case("ours")
    tally, _ = solves.measure(case.solve, case.keys)
    counts = {"launches": sum(tally.launches.values()), "host reads": tally.host_reads}
    print(f"1,000 fits: {counts}", flush=True)
    found += faults("1,000 fits", counts, programs.MOST_FOR_FITS)
    for name, solve in programs.features().items():
        compilers.optimised("gpu", solve)
        print(f"Compiled for an A100: {name}", flush=True)
    if found:
        sys.exit("\n".join(found))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.accelerators", description=__doc__)
    parser.add_argument("what", choices=["gpu", "solves", "compiling", "tpu", "check"])
    what = parser.parse_args().what
    if what == "check":
        return check()
    if what == "solves":
        return print(markdown([solve_row(*pair) for pair in programs.cases().items()]))
    if what == "compiling":
        rows = [
            {"Call": name, "CPU seconds for an A100": compilers.seconds_to_compile("gpu", solve)}
            for name, solve in programs.first_calls().items()
        ]
        return print(markdown(rows))
    solvers = {name: row.solve for name, row in programs.OURS.items()} | programs.peers()
    if what == "gpu":
        print(markdown([{"A100": name} | gpu_counts(solve) for name, solve in solvers.items()]))
    else:
        print(
            markdown(
                [{"TPU v5e": name} | tpu_counts(name, solve) for name, solve in solvers.items()]
            )
        )


if __name__ == "__main__":
    main()
