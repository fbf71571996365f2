"""Count what a search costs an accelerator. Nothing runs there, so only compiling is timed."""

import argparse
import sys

import jax

from ..tables import markdown
from . import compilers, eager, hlo, programs, solves

Counts = dict[str, float | None]

ITERATION, STEP = "launches in an iteration", "in a local step"
ROUND, READS = "in a whole round", "host reads in a round"


def gpu_counts(solve: programs.Solve) -> Counts:
    program = hlo.Program(compilers.optimised("gpu", solve))
    return {
        ITERATION: program.per_pass(program.iterations, hlo.launches),
        STEP: program.per_pass(program.local_steps, hlo.launches),
        ROUND: program.per_pass(program.rounds, hlo.launches),
        READS: program.per_pass(program.rounds, hlo.host_reads),
    }


def tpu_counts(solve: programs.Solve) -> dict[str, str]:
    program = hlo.Program(compilers.optimised("tpu", solve))
    cycles = program.per_pass(program.iterations, hlo.cycles)
    return {"estimated cycles of an iteration": f"{cycles:,.0f}"}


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
            ITERATION: row.most_in_an_iteration,
            STEP: row.most_in_a_step,
            ROUND: row.most_in_a_round,
            READS: programs.MOST_HOST_READS,
        }
        found += faults(name, counts, ceilings)
        print(f"{name}: {counts}", flush=True)
    for name, most in programs.MOST_CPU_KERNELS.items():
        kernels = hlo.Program(compilers.optimised("cpu", programs.OURS[name].solve)).fusions
        print(f"{name}: {kernels} kernels on a CPU", flush=True)
        found += faults(name, {"kernels on a CPU": kernels}, {"kernels on a CPU": most})
    counts = eager.counts(programs.EAGER[name := "Default with a constraint, width 4,096"])
    print(f"{name}, eager: {counts}", flush=True)
    found += faults(f"{name}, eager", counts, {eager.READS: programs.MOST_EAGER_HOST_READS})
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
    if what == "tpu":
        return print(markdown([{"TPU v5e": name} | tpu_counts(solvers[name]) for name in solvers]))
    print(markdown([{"A100": name} | gpu_counts(solve) for name, solve in solvers.items()]))
    calls = programs.EAGER.items()
    print(markdown([{"A100, eager": name} | eager.counts(call) for name, call in calls]))


if __name__ == "__main__":
    main()
