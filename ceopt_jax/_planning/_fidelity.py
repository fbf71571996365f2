"""Turns a call whose space has a `Fidelity` into one with successive halving as its method."""

import math
from dataclasses import replace

import numpy as np

from .._base import _checks, _limits
from .._constraints._lagrangian import Penalty
from .._methods._adaptive import Adaptive
from .._methods._surrogate import _halving
from .._methods._surrogate._halving import SuccessiveHalving
from .._methods._surrogate._screening import Surrogate
from .._space import _fidelity
from .._space._domain import Domain
from .._space._spec import SpaceSpec
from ._call import Call


def prepared(call: Call, spec: SpaceSpec, domain: Domain) -> tuple[Call, Domain]:
    """Return the call with its method, and the domain with its first point at the first rung."""
    assert spec.fidelity is not None
    _refuse_unfit(call)
    path, fidelity = spec.fidelity
    rungs, budget = _fidelity.rungs(fidelity), int(call.stop.max_evals or 0)
    entry = domain.layout.size + domain.layout.choice_names.index(path)
    widest = _halving.LARGEST_BATCH // _halving.sizes(len(rungs), 1)[0]
    # As few as keep the workers busy at the rung below, and leave room for some brackets.
    busy = -(-call.workers // _fidelity.REDUCTION)
    width = max(min(busy, budget // len(rungs) ** 2, widest), 1)
    if call.width is not None:
        width = _checks.count("width", call.width)
        remedy = "It counts the points at high. Lower it, or raise the Fidelity's low"
        _limits.at_most("width", width, widest, remedy)
    method = SuccessiveHalving(tuple(rungs), entry, budget, width, call.width is not None)

    # A host function is first called at this point, to see what it returns.
    is_rung = np.arange(domain.layout.point_size) == entry
    rung = next(_halving.brackets(rungs, width, budget))[0][0]
    first = _checks.cast(np.where(is_rung, rung, domain.first), domain.dtype)
    domain = replace(domain, first=first, placed=domain.placed & ~is_rung)
    # The sampler keeps the budget, since its batches differ in cost.
    stop = replace(call.stop, max_evals=None, max_iter=budget + 1)
    return replace(call, method=method, stop=stop, width=None, is_stepwise=True), domain


def _refuse_unfit(call: Call) -> None:
    unfit = {
        "method": call.method not in (Adaptive(), Surrogate()),
        "num_starts": call.num_starts not in (None, 1),
        "num_optima": call.num_optima is not None,
        "penalty": call.penalty != Penalty(),
        "polish": bool(call.polish),
        "history": call.history,
        "stochastic": call.stochastic,
        "devices": call.devices is not None,
    } | {
        f"Stop {name}": getattr(call.stop, name) is not None
        for name in ("max_iter", "max_stall", "atol", "rtol", "ftol")
    }
    for name in filter(unfit.get, unfit):
        raise ValueError(
            f"{name} cannot be combined with a Fidelity, whose search is successive halving. "
            f"Leave it out, or put a constant in the place of the Fidelity"
        )
    if call.stop.max_evals in (None, math.inf):
        raise ValueError(
            "a space with a Fidelity needs Stop(max_evals=n): the effort of n evaluations at high"
        )
