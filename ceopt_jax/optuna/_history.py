"""A study's trials as the arrays that the surrogate search takes."""

import copy
import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.trial import FrozenTrial, TrialState

from .._base._trees import present
from .._base._types import PyTree
from . import _encoding, _records
from ._encoding import Value

PROPOSALS = "ceopt_jax:proposals"  # the attribute of a trial that lists them, in internal form
_POOR = 0.9  # the share of the complete trials that rank before all pruned ones
_STEADY_FOR = 5  # trials in which a range must be the same to be expected again


def distributions(
    trials: Sequence[FrozenTrial],
) -> tuple[dict[str, BaseDistribution], dict[str, BaseDistribution]]:
    """Find for each parameter a distribution that covers all its ranges, and any that is steady."""
    met: dict[str, list[BaseDistribution]] = {}
    for trial in trials:
        for name, distribution in trial.distributions.items():
            met.setdefault(name, []).append(distribution)
    hulls, steady = {}, {}
    for name, all_of in sorted(met.items()):
        hulls[name] = hull = copy.copy(all_of[-1])
        if not isinstance(hull, CategoricalDistribution):
            hull, ranges = _encoding.numeric(hull), set(map(_encoding.numeric, all_of))
            hull.low, hull.high = min(one.low for one in ranges), max(one.high for one in ranges)
            hull.step = _common_step(ranges)
        if not all_of[-1].single() and all(one == all_of[-1] for one in all_of[-_STEADY_FOR:]):
            steady[name] = all_of[-1]
    return {name: hull for name, hull in hulls.items() if not hull.single()}, steady


def _common_step(ranges: set[FloatDistribution | IntDistribution]) -> float | None:
    """Return the step of the coarsest grid that holds the values of all these ranges."""
    first = next(iter(ranges))
    if any(one.step is None for one in ranges):
        return None
    gaps = [Fraction(str(one.step)) for one in ranges]
    gaps += [Fraction(str(one.low)) - Fraction(str(first.low)) for one in ranges]
    denominator = math.lcm(*(gap.denominator for gap in gaps))
    return type(present(first.step))(
        Fraction(math.gcd(*(int(g * denominator) for g in gaps)), denominator)
    )


def has_changing_ranges(trials: Sequence[FrozenTrial]) -> bool:
    first: dict[str, BaseDistribution] = {}  # not a set, since categories need not be hashable
    pairs = (pair for trial in trials for pair in trial.distributions.items())
    return any(first.setdefault(name, distribution) != distribution for name, distribution in pairs)


def is_exhausted(params: dict[str, Value], trials: Sequence[FrozenTrial]) -> bool:
    """Say whether every trial that could go on from these `params` has been made already."""
    trials = [trial for trial in trials if params.items() <= trial.params.items()]
    if not trials or any(trial.params == params for trial in trials):
        return bool(trials)
    name = next(name for name in trials[0].params if name not in params)
    along = _encoding.axis(distribution := trials[0].distributions[name])
    seen = [trial.params[name] for trial in trials if name in trial.params]
    values = {distribution.to_internal_repr(value): value for value in seen}.values()
    is_covered = along.is_integer and len(values) > along.high - along.low
    return is_covered and all(is_exhausted(params | {name: value}, trials) for value in values)


def with_refused_proposals(trials: Sequence[FrozenTrial]) -> list[FrozenTrial]:
    """List the trials, each after a copy for any of its proposals that its ranges did not allow.

    Where a range depends on other parameters, the model may propose a point that does not exist.
    Once it has seen what proposing that point yields, it does not keep trying.
    """
    extended = []
    for trial in trials:
        for proposal in trial.system_attrs.get(PROPOSALS, ()):
            ranges = {k: one for k, one in trial.distributions.items() if k in proposal}
            if not all(one._contains(proposal[name]) for name, one in ranges.items()):
                extended.append(stand_in := copy.copy(trial))
                proposed = {k: one.to_external_repr(proposal[k]) for k, one in ranges.items()}
                stand_in.params = trial.params | proposed
        extended.append(trial)
    return extended


def table(space: dict[str, PyTree], params: Sequence[dict[str, Value]], size: int) -> np.ndarray:
    """Return a column of `size` entries for each of `params`, with NaN for what it lacks."""
    entries = np.full((size, len(params)), np.nan)
    for row, (name, distribution) in zip(entries, space.items(), strict=False):
        columns = [index for index, trial in enumerate(params) if name in trial]
        row[columns] = _encoding.encode(distribution, [params[index][name] for index in columns])
    return entries


def losses(trials: Sequence[FrozenTrial], sign: int) -> np.ndarray:
    """Return the trials' losses, rescaled, and infinite for a failure or an empty pruned one.

    A pruned trial has no value of its own. It ranks behind most of the complete ones, and among
    the pruned by how far it came, and then by its last report.
    """
    values, reports = np.full(len(trials), np.inf), {}
    for index, trial in enumerate(trials):
        if trial.state == TrialState.COMPLETE:
            values[index] = sign * (trial.value or 0)
        elif trial.state == TrialState.PRUNED and trial.last_step is not None:
            last = trial.intermediate_values[trial.last_step]
            if np.isfinite(last):
                reports[index] = -trial.last_step, sign * last
    values = _records.rescaled(values)
    if reports:
        poor = max(np.quantile(np.append(values[values < np.inf], 0), _POOR), 1)
        ranks = np.unique(list(reports.values()), axis=0, return_inverse=True)[1].ravel() + 1
        values[list(reports)] = poor * (1 + 2 * ranks / ranks.max())
    return values


def constraints(trials: Sequence[FrozenTrial]) -> np.ndarray:
    """Return a row for each constraint that some trial has set.

    A trial that has not set it meets it.
    """
    known = [getattr(trial, "constraints", {}) for trial in trials]  # Optuna 4 has none
    rows = []
    for name in sorted({name for trial in known for name in trial}):
        sizes = [abs(trial[name]) for trial in known if 0 < abs(trial.get(name, 0)) < np.inf]
        margin = np.median(sizes) if sizes else 1
        rows.append([trial.get(name, -margin) for trial in known])
    return np.reshape(rows, (len(rows), len(trials)))
