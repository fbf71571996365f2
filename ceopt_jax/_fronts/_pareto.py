"""`pareto`, the public call for several objectives, and the passes in which it finds a front."""

import contextlib
import dataclasses
from typing import Never

import numpy as np

from .._base import _checks, _limits
from .._base._types import Key, PyTree, UserFunction
from .._planning._call import Call
from .._planning._stop import Stop
from .._results._result import Result
from . import _aims, _geometry
from ._aims import Aim
from ._geometry import Frame
from ._solves import SURVEYED, Answer, Solves

_MOST_POINTS = 1024
_MOST_PASSES = 4  # after the ends: one covers the front, and the others even it out
_SOFTNESS = 1 / 16  # of an aim, in spacings of the points
_AGREEING_RUNS = 4  # of each solve. Its neighbours' answers check it too
_LEAST_SHARE = 16  # of a budget, for one solve
_SOLVES_PER_POINT = 2  # among which a budget is shared


def pareto(
    fun: UserFunction,
    space: PyTree = None,
    *,
    args: PyTree = (),
    ineq: UserFunction | None = None,
    eq: UserFunction | None = None,
    x0: PyTree = None,
    key: Key = 0,
    num_points: int = 32,
    stop: Stop = Stop(),
    **unknown: Never,
) -> Result:
    """Find the front of two to four objectives: the points where none can fall unless one rises.

    Each point is a global search of its own, so the front may be concave or in pieces. The points
    lie evenly along it, whatever the units of the objectives. It does not work under `jit`, since
    their number is not known beforehand.

    Args:
        fun: `fun(x, *args)`, written for one point. Returns the objectives, all to be minimised,
            as a tuple or an array, or an `Evaluation` whose `fun` is one of those.
        space: As for `minimize`, and likewise `args`, `ineq`, `eq`, `x0` and `key`.
        num_points: How many points to return. A front of a few separate points gives fewer.
        stop: `max_evals` and `max_time` are for the whole front, and the rest for each point.
            `agreeing_runs` is 4 by default.

    Returns:
        A batched `Result` of NumPy arrays, in the order of the first objective. Its `fun` has the
        shape (points, objectives), and each member's `nfev` counts the whole front. If no point is
        feasible, its one member has the least violation and the status `INFEASIBLE`.

    Examples:
        >>> front = ce.pareto(lambda x: (x**2, (x - 2) ** 2), ce.Box(-5, 5), num_points=5)
        >>> front.fun.shape, front.x.round(1).tolist()
        ((5, 2), [0.0, 0.5, 1.0, 1.5, 2.0])
    """
    arguments = dict(locals())
    count = _checks.count("num_points", arguments.pop("num_points"), minimum=2)
    _limits.at_most("num_points", count, _MOST_POINTS, "Ask for fewer")
    call = Call.of(pareto, arguments)
    if _checks.is_traced((args, x0, key)) or _checks.is_staging():
        raise TypeError("ce.pareto needs the host, so it cannot run under jit, vmap or grad")
    if stop.target is not None:
        raise ValueError("Stop target: several objectives have no one target. Leave it out")
    if (budget := stop._limit("max_evals")) is not None:
        _checks.count("Stop max_evals", budget, minimum=SURVEYED + 4 * _LEAST_SHARE)
    with contextlib.closing(Solves(call)) as solves:
        return _front(solves, count, stop)


def _front(solves: Solves, count: int, stop: Stop) -> Result:
    """Find the ends of the front, and then aim at its missing points until there are none."""
    scales = _ranges(solves.survey())
    size, budget = len(scales), stop._limit("max_evals")
    batch_size, softness = max(count + size, 3 * size), _SOFTNESS * _geometry.spacing(count, size)
    share = budget and max(budget // (_SOLVES_PER_POINT * batch_size), _LEAST_SHARE)
    runs = stop.agreeing_runs or _AGREEING_RUNS
    each = dataclasses.replace(stop, max_evals=share, agreeing_runs=runs)

    def solve(aims: list[Aim]) -> None:
        if budget is not None and share is not None:
            aims = aims[: (budget - solves.evals) // share]
        if aims and not solves.is_stopped:
            solves.solve(aims, batch_size, each)

    solve(_aims.at_ends(scales, 0) + _aims.at_corners(scales) + _aims.at_ends(scales, _aims.TILT))
    for _ in range(_MOST_PASSES):
        front, frame = _undominated(solves.feasible, scales)
        if len(front) < 2:  # so one point is best in every objective, or none is feasible
            break
        # An answer that has since been beaten says nothing of the front near its aim.
        tried = [one.reference for one in front if one.reference is not None]
        references = _geometry.missing(_values(front), np.reshape(tried, (-1, size)), frame, count)
        if not len(references):
            break
        scales = frame.ranges
        aims = [_aims.at(reference, scales, softness) for reference in references]
        solve(_aims.at_ends(scales, _aims.TILT) + aims)

    front, frame = _undominated(solves.feasible, scales)
    if not front:
        results = [answer.result for answer in solves.answers]
        return solves.stacked([min(results, key=lambda one: np.nan_to_num(one.maxcv, nan=np.inf))])
    chosen = [front[index].result for index in _geometry.evenly(_values(front), frame, count)]
    return solves.stacked(sorted(chosen, key=lambda one: tuple(one.fun)))


def _ranges(samples: np.ndarray) -> np.ndarray:
    """Return the range of each objective's finite values, or 1 if they do not differ."""
    ranges = np.ma.masked_invalid(samples.astype(float)).ptp(axis=0).filled(0)
    return np.where(ranges > 0, ranges, 1)


def _values(answers: list[Answer]) -> np.ndarray:
    return np.array([answer.result.fun for answer in answers])


def _undominated(answers: list[Answer], scales: np.ndarray) -> tuple[list[Answer], Frame]:
    """Return the answers that no other beats, and the frame around them."""
    if not answers:
        return [], Frame(0 * scales, scales)
    kept, frame = _geometry.undominated(_values(answers), scales)
    return [answers[index] for index in kept], frame
