"""Run the quality benchmark, then print its tables."""

import argparse
import sys

from . import report, results, runner
from .plan import SOLVERS, SUITES


def positive_int(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a positive integer, got {text}")
    return int(text)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.quality", description=__doc__)
    parser.add_argument("--suite", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--solver", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument(
        "--keys",
        type=positive_int,
        help="runs per problem; on bbob, instances (default: 10, or the suite's `fewer_keys` "
        "in plan.py, which are 1 to 3)",
    )
    parser.add_argument("--first-key", type=int, default=0, help="(default: 0)")
    parser.add_argument("--workers", type=positive_int, default=2, help="processes (default: 2)")
    parser.add_argument("--report", action="store_true", help="only report the stored results")
    options = parser.parse_args()

    pairs = [
        (suite, solver)
        for suite in options.suite
        for solver in options.solver
        if solver in SUITES[suite].solvers
    ]
    if not pairs:
        parser.error("none of these solvers runs on these suites")
    if not options.report:
        for suite, solver in pairs:
            runs, seconds = runner.run(
                suite, solver, options.keys, options.workers, options.first_key
            )
            results.save(suite, solver, runs, seconds)
            print(f"{suite}, {solver}: {report.score(runs)} in {seconds:.0f} s", file=sys.stderr)

    stored = results.load_all()
    if not stored:
        parser.error("no results are stored: run without --report first")
    print(report.markdown(stored))


if __name__ == "__main__":
    main()
