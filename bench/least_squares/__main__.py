"""Least squares beside its peers. Results are stored, and each run replaces only its own rows.

nist: the certified sets. batch: a thousand small fits in float32, drawn in docs/img/fits.png.
guess: 2,000 of them from a good guess, by ce.Local() and by Optimistix.
growth: the time of a batch at ten times the problems, the residuals and the variables.
hard: fits on which it is easy to stop too soon.
coverage: how often the 95% intervals hold the truth. noise: the same, with any f_scale.
"""

import argparse
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from ..hardware import hardware
from ..tables import markdown
from . import batches, certified, coverage, figure, hard, nist
from .families import FAMILIES, GROWING, HARD
from .fitters import FITTERS, FROM_A_GUESS

_ROOT = Path(__file__).parents[2]
_CASES = {  # the family, the problems and the residuals
    "batch": [(family, 1000, 64) for family in FAMILIES],
    "guess": [(family, 2000, 64) for family in FAMILIES],
    "growth": [
        ("4 variables", 1000, 128),
        ("4 variables", 10_000, 128),
        ("4 variables", 1000, 1280),
        ("40 variables", 1000, 128),
    ],
}
_FITTERS = {
    "nist": list(certified.SOLVERS),
    "batch": [name for name in FITTERS if name not in ("NLSQ x1", *FROM_A_GUESS)],
    "guess": list(FROM_A_GUESS),
    "growth": [*FROM_A_GUESS, "ours"],
    "hard": ["eager", "batch"],
    "coverage": ["ours"],
    "noise": ["ours"],
}
_IDENTITY = ("Set", "Family", "Problems", "Residuals", "Fitter")


def _rows(options: argparse.Namespace, fitter: str) -> Iterator[dict[str, Any]]:
    if options.part == "nist":
        jax.config.update("jax_enable_x64", True)
        yield from (certified.measure(fitter, options.folder, name) for name in nist.MODELS)
        return
    if options.part == "hard":
        yield from (hard.measure(family, fitter) for family in HARD)
        return
    if options.part == "coverage":
        yield from (coverage.measure(*case) for case in coverage.CASES)
        return
    if options.part == "noise":
        yield from (coverage.against_noise(*case) for case in coverage.NOISE_CASES)
        return
    for case in _CASES[options.part]:
        if options.family is None or case[0] in options.family:
            yield batches.measure(options.python, fitter, *case)


def _identity(row: dict[str, Any]) -> list[Any]:
    return [row[key] for key in _IDENTITY if key in row]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.least_squares", description=__doc__)
    parser.add_argument("part", choices=_FITTERS)
    parser.add_argument("--folder", type=Path, help="with NIST's .dat files")
    parser.add_argument("--fitter", nargs="*", help="run only these; with none, only report")
    parser.add_argument("--family", nargs="+", choices=FAMILIES | GROWING)
    parser.add_argument("--python", default=sys.executable, help="for a peer installed elsewhere")
    options = parser.parse_args()
    fitters = _FITTERS[options.part] if options.fitter is None else options.fitter
    known = _FITTERS[options.part] if options.part in ("nist", "hard") else FITTERS
    if unknown := set(fitters) - set(known):
        parser.error(f"--fitter: expected some of {list(known)}, got {sorted(unknown)}")
    if options.part == "nist" and fitters and not (options.folder and options.folder.is_dir()):
        parser.error("nist needs --folder, a folder with NIST's .dat files")

    path = _ROOT / "bench" / "results" / "least_squares" / f"{options.part}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    rows = json.loads(path.read_text()) if path.exists() else []
    for fitter in fitters:
        for row in _rows(options, fitter):
            print(*_identity(row), file=sys.stderr, flush=True)
            rows = [*(old for old in rows if _identity(old) != _identity(row)), row]
            path.write_text(json.dumps(rows, indent=1))
    if not rows:
        parser.error("no results are stored")
    print(markdown(sorted(rows, key=_identity)), hardware(), sep="\n\n")
    if options.part == "nist":
        print("\n" + markdown(certified.summary(rows)))
    if options.part == "batch":
        figure.draw(rows, _ROOT / "docs" / "img" / "fits.png")


if __name__ == "__main__":
    main()
