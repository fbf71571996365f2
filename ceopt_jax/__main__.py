"""`python -m ceopt_jax NAME`: solve one of the paper's examples and report on it."""

import argparse
import importlib
import json
import math
import os
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
from jax.typing import ArrayLike

import ceopt_jax as ce
from ceopt_jax import problems

from ._base._types import PyTree

__all__: list[str] = []

_METHODS = {"adaptive": ce.Adaptive, "classic": ce.Classic}
_LARGEST_DETAIL = 10  # larger ones are curves and meshes, which belong in a figure
_LABEL_WIDTH = 17


def _count(text: str) -> int:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not (number >= 1 and number.is_integer()):
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 1, got {text!r}")
    return int(number)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m ceopt_jax",
        description="Solve one of the CEopt paper's examples.",
        epilog="Exit status: 0 on success, 1 if the result is not a success, 2 on bad input.",
        allow_abbrev=False,  # an abbreviation would break when a later flag shares it
    )
    subject = parser.add_mutually_exclusive_group(required=True)
    subject.add_argument("name", nargs="?", metavar="NAME", help="the problem to solve")
    subject.add_argument("--list", action="store_true", help="list the problems and exit")
    add = parser.add_argument
    add("--json", action="store_true", help="print JSON instead of text")
    add("--plot", type=Path, metavar="FILE", help="save a figure, such as search.png")
    add("--method", choices=_METHODS, default="adaptive", help="default: adaptive")
    add("--starts", type=_count, metavar="N", help="independent searches")
    add("--max-evals", type=_count, metavar="N", help="the budget of evaluations, such as 1e5")
    add("--key", type=int, default=0, metavar="N", help="the random seed (default: 0)")
    add("--float32", action="store_true", help="compute in float32 instead of float64")
    return parser


def _check_plot_file(file: Path) -> None:
    """Fail now, rather than after a search that may take minutes."""
    try:
        importlib.import_module("ceopt_jax.plot")
    except ImportError as error:
        raise ValueError(f"--plot: {error}") from None
    from matplotlib.backend_bases import FigureCanvasBase

    # PGF needs a LaTeX installation, whose absence shows only when saving.
    formats = sorted(FigureCanvasBase.get_supported_filetypes().keys() - {"pgf"})
    if file.suffix[1:].lower() not in formats:
        raise ValueError(f"--plot: expected a name ending in {', '.join(formats)}; got '{file}'")
    is_new = not os.path.lexists(file)
    try:
        file.open("ab").close()
    except OSError as error:
        raise ValueError(f"--plot: cannot write '{file}': {error.strerror}") from None
    if is_new:
        file.unlink()


def _save_figure(problem: problems.Problem, result: ce.Result, file: Path) -> None:
    from matplotlib.figure import Figure

    from ceopt_jax import plot

    has_landscape, has_starts = result.x.size <= 2, len(result.starts.fun) > 1
    curves = ["value", "violation", "sigma"]
    layout: PyTree = [
        ["path"] * has_landscape + [name] + ["starts"] * has_starts for name in curves
    ]
    figure = Figure(figsize=(5.5 * len(layout[0]), 5.5), layout="constrained")
    figure.suptitle(problem.name)
    axes = figure.subplot_mosaic(layout)
    plot.convergence(result, ax=[axes[name] for name in curves])
    if has_landscape:
        plot.path(
            result, problem.fun, problem.space, ax=axes["path"], ineq=problem.ineq, eq=problem.eq
        )
    if has_starts:
        plot.starts(result, ax=axes["starts"])
    figure.savefig(file)


def _solve(problem: problems.Problem, flags: argparse.Namespace) -> ce.Result:
    budget = {} if flags.max_evals is None else {"stop": ce.Stop(max_evals=flags.max_evals)}
    result = problem.solve(
        method=_METHODS[flags.method](),
        num_starts=flags.starts,
        key=flags.key,
        history=flags.plot is not None,
        **budget,
    )
    return jax.block_until_ready(result)


def _report(
    problem: problems.Problem, flags: argparse.Namespace, result: ce.Result, seconds: float
) -> dict[str, PyTree]:
    status = ce.Status(int(result.status))
    details = problem.details(result.x) if problem.details else {}
    return {
        "name": problem.name,
        "description": problem.description,
        "method": flags.method,
        "dtype": str(result.x.dtype),
        "key": flags.key,
        "starts": len(result.starts.fun),
        "success": bool(result.success),
        "status": status.name,
        "message": result.message,
        "fun": float(result.fun),
        "optimum": problem.optimum,
        "x": result.x.tolist(),
        "feasible": status not in (ce.Status.INFEASIBLE, ce.Status.NO_FINITE_VALUE),
        "maxcv": float(result.maxcv),
        "details": {
            name: array.tolist()
            for name, array in details.items()
            if array.size <= _LARGEST_DETAIL and array.dtype.kind in "iuf"
        },
        "nit": int(result.nit),
        "nfev": int(result.nfev),
        "seconds": seconds,
    }


def _without_nan(value: object) -> object:
    """Return `value` with `None` for the numbers that JSON cannot spell."""
    if isinstance(value, dict):
        return {name: _without_nan(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _numbers(values: ArrayLike) -> str:
    return np.array2string(
        np.asarray(values),
        max_line_width=100,
        prefix=" " * _LABEL_WIDTH,
        formatter={"float_kind": "{:.6g}".format},
    )


def _as_text(report: dict[str, PyTree]) -> str:
    unit = " kg" if report["name"] == "truss" else ""
    reference = "unknown" if report["optimum"] is None else f"{report['optimum']:.9g}{unit}"
    verdict = "yes" if report["feasible"] else "no"
    rows = {
        "problem": "{name}: {description}".format(**report),
        "settings": "{method}, {dtype}, key {key}, starts {starts}".format(**report),
        "success": "yes" if report["success"] else "no",
        "status": "{status}. {message}".format(**report),
        "value": f"{report['fun']:.9g}{unit} (reference {reference})",
        "x": _numbers(report["x"]),
        "feasible": f"{verdict} (largest violation {report['maxcv']:.2g})",
        **{name: _numbers(values) for name, values in report["details"].items()},
        "evaluations": f"{report['nfev']:,}",
        "time": f"{report['seconds']:.1f} s, compilation included",
    }
    return "\n".join(f"{label:<{_LABEL_WIDTH - 1}} {text}" for label, text in rows.items())


def _listing(as_json: bool) -> str:
    rows = [
        {
            "name": problem.name,
            "variables": np.size(problem.space.lower),
            "optimum": problem.optimum,
            "description": problem.description,
        }
        for problem in map(problems.get, problems.names())
    ]
    if as_json:
        return json.dumps(rows, indent=2, allow_nan=False)
    return "\n".join("{name:<18}{variables:>3}-D  {description}".format(**row) for row in rows)


def _main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    flags = parser.parse_args(arguments)
    if flags.list:
        print(_listing(flags.json))
        return 0
    jax.config.update("jax_enable_x64", not flags.float32)
    try:
        problem = problems.get(flags.name)
        if flags.plot is not None:
            _check_plot_file(flags.plot)
        began = time.perf_counter()
        result = _solve(problem, flags)  # which refuses, say, a budget too small for the starts
    except ValueError as error:
        parser.error(str(error))
    report = _report(problem, flags, result, time.perf_counter() - began)
    text = json.dumps(_without_nan(report), indent=2) if flags.json else _as_text(report)
    print(text, flush=True)
    if flags.plot is not None:
        _save_figure(problem, result, flags.plot)
    return 0 if report["success"] else 1


if __name__ == "__main__":
    sys.exit(_main())
