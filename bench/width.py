"""How many iterations a search of each width needs, beside evosax's CMA-ES. All in float64.

Ours takes no derivatives here, since local steps would be iterations that nobody counts.
"""

import argparse
import json
from functools import cache, partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import ceopt_jax as ce

from .quality import runner, suites
from .tables import markdown

ROOT = Path(__file__).parents[1]
STORED = ROOT / "bench" / "results" / "width.json"
WIDTHS = (16, 256, 4096)
MARKS = (30, 100, 300)
SUITES = {"CEC 2006": suites.cec2006, "24 functions": suites.functions}
_LONGEST_WATCHED = 600  # a search that is left to stop by itself is followed this far


class Job(NamedTuple):
    suite: str
    solver: str
    width: int
    problem: int


@cache
def _tasks(suite: str) -> list[suites.Task]:
    return SUITES[suite]()


def _any_function(x: jax.Array, which: jax.Array) -> jax.Array:
    """All 24 in one program, so that they compile once."""
    return lax.switch(which, [task.fun for task in _tasks("24 functions")], x)


def _ours(job: Job, key: int, stops_by_itself: bool) -> dict[str, Any]:
    task = _tasks(job.suite)[job.problem]
    options: dict[str, Any] = {"fun": task.fun, "ineq": task.ineq, "eq": task.eq}
    if job.suite == "24 functions":
        options = {"fun": _any_function, "args": (job.problem,)}
    if stops_by_itself:
        options["callback"] = lambda so_far: so_far.nit > _LONGEST_WATCHED
    else:
        options["stop"] = ce.Stop(max_iter=MARKS[-1], target=task.optimum + task.tolerance)
    space = ce.Box(task.lower, task.upper)
    result = ce.minimize(
        space=space, width=job.width, key=key, progress=False, polish=False, **options
    )
    is_solved = bool(task.is_solved(float(result.fun), float(result.maxcv)))
    return {"nit": int(result.nit), "solved": is_solved, "success": bool(result.success)}


@partial(jax.jit, static_argnames="width")
def _cma_es(
    key: jax.Array, which: int, lower: jax.Array, upper: jax.Array, width: int
) -> jax.Array:
    """The best value of each iteration. It searches the unit box, and its points are clipped."""
    from evosax.algorithms import CMA_ES

    strategy = CMA_ES(population_size=width, solution=jnp.zeros(2))
    params = strategy.default_params.replace(std_init=0.3)

    def step(state: Any, key: jax.Array) -> tuple[Any, jax.Array]:
        for_ask, for_tell = jax.random.split(key)
        points, state = strategy.ask(for_ask, state, params)
        inside = jnp.clip(points, 0, 1)
        values = jax.vmap(_any_function, (0, None))(lower + inside * (upper - lower), which)
        # Without a pull back into the box, it drifts along the flat ground outside.
        merit = values + jnp.std(values) * jnp.sum((points - inside) ** 2, axis=1) * 100
        return strategy.tell(for_tell, points, merit, state, params)[0], jnp.nanmin(values)

    for_init, key = jax.random.split(key)
    first = strategy.init(for_init, jnp.full(2, 0.5), params)
    return lax.scan(step, first, jax.random.split(key, MARKS[-1]))[1]


def _evosax(job: Job, key: int) -> dict[str, Any]:
    task = _tasks(job.suite)[job.problem]
    values = _cma_es(jax.random.key(key), job.problem, task.lower, task.upper, job.width)
    hits = np.flatnonzero(task.is_solved(np.asarray(values), 0.0))
    return {"nit": int(hits[0]) + 1 if hits.size else MARKS[-1], "solved": bool(hits.size)}


def _run(keys: int, job: Job) -> list[dict[str, Any]]:
    solve = _evosax if job.solver == "evosax CMA-ES" else partial(_ours, stops_by_itself=False)
    runs = [solve(job, key) | {"by itself": False} for key in range(keys)]
    if job[:3] == ("CEC 2006", "ours", WIDTHS[-1]):
        runs.append(_ours(job, 0, stops_by_itself=True) | {"by itself": True})
    name = _tasks(job.suite)[job.problem].name
    return [run | job._asdict() | {"problem": name} for run in runs]


def _groups(runs: list[dict[str, Any]]) -> dict[tuple[str, str, int], list[dict[str, Any]]]:
    groups: dict[Any, list[dict[str, Any]]] = {}
    for run in runs:
        if not run["by itself"]:
            groups.setdefault((run["suite"], run["solver"], run["width"]), []).append(run)
    return groups


def _share(runs: list[dict[str, Any]], nit: int) -> float:
    return sum(run["solved"] and run["nit"] <= nit for run in runs) / len(runs)


def report(runs: list[dict[str, Any]]) -> str:
    rows = [
        {"Problems": suite, "Solver": solver, "Width": width}
        | {f"Solved in {mark}": f"{_share(own, mark):.1%}" for mark in MARKS}
        | {
            "Runs": len(own),
            "False successes": sum(r["success"] and not r["solved"] for r in own)
            if solver == "ours"
            else "-",
            "Unsolved": ", ".join(sorted({run["problem"] for run in own if not run["solved"]})),
        }
        for (suite, solver, width), own in _groups(runs).items()
    ]
    free = [run for run in runs if run["by itself"]]
    return (
        f"{markdown(rows)}\n\nLeft to stop by itself on CEC 2006 at width {WIDTHS[-1]}: "
        f"a median of {median(run['nit'] for run in free):.0f} iterations, with "
        f"{sum(run['solved'] for run in free)} of {len(free)} solved."
    )


def draw(runs: list[dict[str, Any]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.6), layout="constrained")
    panels = dict(zip(SUITES, figure.subplots(1, 2, sharey=True), strict=True))
    iterations = np.arange(1, MARKS[-1] + 1)
    for (suite, solver, width), own in _groups(runs).items():
        style = {"color": f"C{WIDTHS.index(width)}", "linestyle": "-" if solver == "ours" else ":"}
        shares = [100 * _share(own, nit) for nit in iterations]
        panels[suite].semilogx(iterations, shares, label=f"{solver}, {width:,}", **style)
    for suite, axes in panels.items():
        axes.set(title=suite, xlabel="iterations", ylim=(0, 101))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3)
    panels["CEC 2006"].set_ylabel("runs solved, %")
    figure.legend(
        *panels["24 functions"].get_legend_handles_labels(),
        loc="outside right center",
        fontsize="small",
    )
    figure.savefig(ROOT / "docs" / "img" / "width.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.width", description=__doc__)
    parser.add_argument("--keys", type=int, default=2)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--report", action="store_true", help="only report the stored results")
    options = parser.parse_args()
    if not options.report:
        pairs = [(suite, "ours") for suite in SUITES] + [("24 functions", "evosax CMA-ES")]
        jobs = [
            Job(suite, solver, width, problem)
            for suite, solver in pairs
            for width in WIDTHS
            for problem in range(len(_tasks(suite)))
        ]
        with runner.processes(options.workers, float64=True) as pool:
            runs = [run for own in pool.map(partial(_run, options.keys), jobs) for run in own]
        STORED.parent.mkdir(parents=True, exist_ok=True)
        STORED.write_text(json.dumps(runs))
    runs = json.loads(STORED.read_text())
    print(report(runs))
    draw(runs)


if __name__ == "__main__":
    main()
