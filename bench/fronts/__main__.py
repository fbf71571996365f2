"""The hypervolume of `ce.pareto` beside that of NSGA-II after 20,000 evaluations.

Both return as many points. Each objective is scaled by its range over the undominated points of all
runs, and the reference point is 1.1 in each.
"""

import argparse
import time

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.indicators.hv import HV
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.problems.multi.srn import SRN
from pymoo.util.nds.non_dominated_sorting import find_non_dominated

import ceopt_jax as ce

from ..hardware import hardware
from ..tables import markdown
from .problems import PROBLEMS

POINTS, EVALUATIONS, TOLERANCE = 32, 20_000, 1e-4


def compare(name: str, keys: int) -> dict[str, str]:
    problem = SRN() if name == "srn" else get_problem(name)
    fronts: dict[str, list[np.ndarray]] = {"ours": [], "theirs": []}
    seconds: dict[str, list[float]] = {"ours": [], "theirs": []}
    for key in range(keys):
        began = time.perf_counter()
        front = ce.pareto(
            PROBLEMS[name], ce.Box(problem.xl, problem.xu), key=key, num_points=POINTS
        )
        between = time.perf_counter()
        with np.errstate(divide="ignore"):
            theirs = minimize(problem, NSGA2(POINTS), ("n_evals", EVALUATIONS), seed=key + 1)
        seconds["ours"].append(between - began)
        seconds["theirs"].append(time.perf_counter() - between)
        values, limits = problem.evaluate(front.x.astype(float), return_values_of=["F", "G"])
        fronts["ours"].append(
            values[(limits <= TOLERANCE * abs(limits).max(initial=1)).all(axis=1)]
        )
        fronts["theirs"].append(theirs.F)

    best = np.concatenate(fronts["ours"] + fronts["theirs"])
    best = best[find_non_dominated(best)]
    volume = HV(ref_point=np.full(problem.n_obj, 1.1))
    ours, theirs = (
        np.median([volume((one - best.min(axis=0)) / np.ptp(best, axis=0)) for one in runs])
        for runs in fronts.values()
    )
    return {
        "Problem": name,
        "Hypervolume": f"{ours:.4f}",
        "NSGA-II's": f"{theirs:.4f}",
        "Points, with success": f"{len(front)}, {front.success.sum()}",
        "Evaluations": f"{front.nfev[0]:,}",
        "First call, s": f"{seconds['ours'][0]:.1f}",
        "Later calls, s": f"{np.median(seconds['ours'][1:]):.1f}" if keys > 1 else "",
        "NSGA-II, s": f"{np.median(seconds['theirs']):.1f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.fronts", description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--keys", type=int, default=3)
    options = parser.parse_args()
    rows = []
    for name in options.problems:
        rows.append(compare(name, options.keys))
        print(*rows[-1].values(), sep=" | ", flush=True)
    print(f"\n{markdown(rows)}\n\n{hardware()}")


if __name__ == "__main__":
    main()
