"""Switch each heuristic of the restarts off in turn, on a quick subset of the quality suites.

This is the one benchmark that reaches into the package. It passes the restarts' constants as
data, so that all variants of a problem share their compiled programs.
"""

import argparse
import dataclasses
import json
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import ceopt_jax as ce
from ceopt_jax._search import _composition
from ceopt_jax._wrappers._restarts import Params, Restarts
from ceopt_jax._wrappers._schedule import Kind

from .everyday.jobs import jobs
from .quality import fits, suites
from .tables import markdown

DEFAULT = _composition.PARAMS


def changed(**changes: Any) -> Params:
    own = {name: changes.pop(name) for name in list(changes) if name in Params._fields}
    return DEFAULT._replace(schedule=DEFAULT.schedule._replace(**changes), **own)


def without(kind: int, instead: int) -> Params:
    return changed(cycle=tuple(instead if own == kind else own for own in DEFAULT.schedule.cycle))


VARIANTS = {
    "Everything on": DEFAULT,
    "No population runs": changed(first_population_run=2**30, first_dear_population_run=2**30),
    "No log-uniform runs": without(Kind.LOG_UNIFORM, Kind.UNIFORM),
    "No perturbation of all variables": without(Kind.NEARBY, Kind.FEW),
    "No perturbation of a few": without(Kind.FEW, Kind.NEARBY),
    "No coordinate runs": without(Kind.COORDINATE, Kind.FEW),
    "No swaps": changed(swap_share=0.0),
    "No runs with random integers held": changed(held_share=0.0),
    "No more patience on a plateau": changed(plateau_patience=0.0),
    "Hopeless runs go on": changed(hopeless=1e30),
    "Returning runs go on": changed(returned=0.0),
    "Failed local searches always sample on": changed(trust=0),
    "No refining of a stalled best point": changed(refines=False),
    "A population ends at its first optimum": changed(passes_dips=False),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Variable(Restarts):
    params: Params = DEFAULT


def _use(params: Params) -> None:
    def restarts(**fields: Any) -> Restarts:
        def array(leaf: Any) -> np.ndarray:
            return np.asarray(
                leaf,
                jax.dtypes.canonicalize_dtype(type(leaf) if type(leaf) is not int else np.int32),
            )

        return _Variable(**fields | {"params": jax.tree.map(array, fields["params"])})

    _composition.PARAMS, _composition.Restarts = params, restarts


class Case(NamedTuple):
    name: str
    solve: Callable[[int], ce.Result]
    is_solved: Callable[[Any], Any]


def _case(task: suites.Task, **options: Any) -> Case:
    measure, box = jax.jit(task.measure), ce.Box(task.lower, task.upper)
    options |= {"args": task.args, "x0": task.x0, "ineq": task.ineq, "eq": task.eq}
    return Case(
        task.name,
        lambda key: ce.minimize(task.fun, box, key=key, **options),
        lambda x: task.is_solved(*map(float, measure(x))),
    )


def _jobs(half: str) -> list[Case]:
    def case(job: Any) -> Case:
        options = {"ineq": job.ineq, "eq": job.eq}
        return Case(
            job.name, lambda key: ce.minimize(job.fun, job.space, key=key, **options), job.is_solved
        )

    return list(map(case, jobs(half)))


def _rugged() -> list[suites.Task]:
    """Classic functions in 10-D, shifted, and rotated unless they are separable by name."""
    rng, xp = np.random.default_rng(0), jax.numpy
    rotation, shift = np.linalg.qr(rng.normal(size=(10, 10)))[0], rng.uniform(-3, 3, 10)
    functions = {
        "separable Rastrigin": lambda u, z: xp.sum(u**2 + 10 - 10 * xp.cos(2 * np.pi * u)),
        "Rastrigin": lambda u, z: xp.sum(z**2 + 10 - 10 * xp.cos(2 * np.pi * z)),
        "Ackley": lambda u, z: (
            20 + np.e - 20 * xp.exp(-xp.sqrt(xp.mean(z**2))) - xp.exp(xp.mean(xp.cos(30 * z)))
        ),
        "Griewank": lambda u, z: (
            1 + xp.sum(z**2) - xp.prod(xp.cos(60 * z / np.arange(1, 11) ** 0.5))
        ),
        "sharp ridge": lambda u, z: z[0] ** 2 + 100 * xp.sqrt(xp.sum(z[1:] ** 2)),
        "steps": lambda u, z: xp.sum(xp.round(z * np.geomspace(1, 10, 10)) ** 2),
        "largest entry": lambda u, z: xp.max(abs(z)),
        "Schaffer": lambda u, z: (
            xp.mean((s := xp.hypot(z[1:], z[:-1])) ** 0.5 * (1 + xp.sin(50 * s**0.2) ** 2)) ** 2
        ),
    }

    def task(name: str, fun: Any) -> suites.Task:
        box = np.full(10, -5.0), np.full(10, 5.0)
        return suites.Task(
            name, lambda x: fun(x - shift, rotation @ (x - shift)), *box, 0.0, 1e-6, 100_000
        )

    return [task(*own) for own in functions.items()]


SUBSETS: dict[str, Callable[[], list[Case]]] = {
    "functions": lambda: list(map(_case, suites.functions())),
    "sampling": lambda: [_case(task, polish=False) for task in suites.functions()[::2]],
    "rugged": lambda: [_case(task, stop=ce.Stop(max_evals=task.budget)) for task in _rugged()],
    "cec2006": lambda: [_case(suites.cec_task(number)) for number in (1, 2, 8, 13, 17, 18, 21, 23)],
    "fits": lambda: list(map(_case, fits.tasks(seed=2)[::2])),
    "everyday": lambda: [case for case in _jobs("tuning") if "iffrax" not in case.name],
    "mixed": lambda: _jobs("mixed"),
}


def measure(
    cases: list[Case], variants: dict[str, Params], keys: range, verbose: bool
) -> dict[str, str]:
    runs: dict[str, list[tuple[bool, int]]] = {name: [] for name in variants}
    for case in cases:
        for name, params in variants.items():
            _use(params)
            results = [case.solve(key) for key in keys]
            own = [(bool(case.is_solved(result.x)), int(result.nfev)) for result in results]
            runs[name] += own
            if verbose:
                shown = (
                    f"{'' if ok else '!'}{'?' * (' But ' in r.message)}{n}"
                    for (ok, n), r in zip(own, results, strict=True)
                )
                print(case.name, name, *shown, flush=True)
    return {name: _cell(own) for name, own in runs.items()}


def _cell(runs: list[tuple[bool, int]]) -> str:
    evals = statistics.geometric_mean(count for _, count in runs)
    return f"{sum(is_solved for is_solved, _ in runs)}/{len(runs)}, {evals:,.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.ablation", description=__doc__)
    parser.add_argument("--subset", nargs="+", choices=SUBSETS, default=list(SUBSETS))
    parser.add_argument("--keys", type=int, default=3, help="runs of each problem (default: 3)")
    parser.add_argument(
        "--variant", nargs="+", type=json.loads, help="instead, as in '{\"trust\": 1}'"
    )
    parser.add_argument("--verbose", action="store_true", help="! marks a miss, and ? a doubt")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    variants = {json.dumps(own): changed(**own) for own in options.variant or ()} or VARIANTS
    keys, rows = (
        range(50, 50 + options.keys),
        {name: {"Solved, evaluations": name} for name in variants},
    )
    for subset in options.subset:
        for name, cell in measure(SUBSETS[subset](), variants, keys, options.verbose).items():
            rows[name][subset] = cell
        print(markdown(list(rows.values())), flush=True)


if __name__ == "__main__":
    main()
