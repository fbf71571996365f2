"""Solves the paper's nine examples with both methods' defaults, and prints a Markdown table.

python -m bench.examples [--fourbar-target CSV [--fourbar-reference VALUE]] [NAME ...]
"""

import argparse
import dataclasses
from pathlib import Path

import jax
import numpy as np

import ceopt_jax as ce
from ceopt_jax import problems

EXAMPLES = (
    "wells",
    "peaks",
    "functions",
    "oscillator",
    "fourbar",
    "nonsmooth",
    "truss",
    "pid",
    "sindy",
)
METHODS = (ce.Adaptive(), ce.Classic())
COLUMNS = ("Example", "Method", "Value", "Reference", "Violation", "Status", "Evaluations")
SOLVED_WITHIN = 1e-4


def single_cells(problem: problems.Problem, method: ce.Adaptive | ce.Classic) -> list[str]:
    result = problem.solve(method=method)
    value = f"{float(result.fun):.8g}"
    if problem.name == "sindy":
        value += f" ({describe_terms(problem, result.x)})"
    reference = "unknown" if problem.optimum is None else f"{problem.optimum:.8g}"
    status = ce.Status(int(result.status)).name
    return [value, reference, f"{float(result.maxcv):.2g}", status, f"{int(result.nfev):,}"]


def describe_terms(problem: problems.Problem, x: jax.Array) -> str:
    assert problem.details is not None
    found, true = (problem.details(z)["coefficients"] != 0 for z in (x, problem.x_optimum))
    return f"{np.sum(found & true)} of {true.sum()} true terms, {np.sum(found & ~true)} false"


def function_cells(method: ce.Adaptive | ce.Classic) -> list[str]:
    missed, evaluations = [], 0
    for problem in map(problems.get, problems.FUNCTIONS):
        result = problem.solve(method=method)
        evaluations += int(result.nfev)
        assert problem.optimum is not None
        if not float(result.fun) - problem.optimum <= SOLVED_WITHIN:
            missed.append(problem.name)
    total = len(problems.FUNCTIONS)
    status = f"missed {', '.join(missed)}" if missed else "none missed"
    return [f"{total - len(missed)} solved", str(total), "0", status, f"{evaluations:,}"]


def chosen_problem(name: str, arguments: argparse.Namespace) -> problems.Problem:
    if name != "fourbar" or arguments.fourbar_target is None:
        return problems.get(name)
    target = np.loadtxt(arguments.fourbar_target, delimiter=",", skiprows=1)
    return dataclasses.replace(problems.fourbar(target), optimum=arguments.fourbar_reference)


def read_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(EXAMPLES)}")
    parser.add_argument(
        "--fourbar-target", type=Path, metavar="CSV", help="a header line, then 37 rows of x,y"
    )
    parser.add_argument(
        "--fourbar-reference", type=float, metavar="VALUE", help="the best value known for it"
    )
    parser.add_argument("--adaptive-only", action="store_true")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(EXAMPLES):
        parser.error(f"no example is called {min(unknown)!r}; choose from {', '.join(EXAMPLES)}")
    if arguments.fourbar_target is None and arguments.fourbar_reference is not None:
        parser.error("--fourbar-reference needs --fourbar-target")
    if arguments.fourbar_target is not None and not arguments.fourbar_target.is_file():
        parser.error(f"--fourbar-target: there is no file {arguments.fourbar_target}")
    return arguments


def print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    arguments = read_arguments()
    jax.config.update("jax_enable_x64", True)
    print_row(*COLUMNS)
    print("|---" * len(COLUMNS) + "|")
    for name in arguments.names or EXAMPLES:
        for method in METHODS[:1] if arguments.adaptive_only else METHODS:
            if name == "functions":
                cells = function_cells(method)
            else:
                cells = single_cells(chosen_problem(name, arguments), method)
            print_row(f"{EXAMPLES.index(name) + 1} {name}", type(method).__name__, *cells)


if __name__ == "__main__":
    main()
