"""What a fit refuses, and what it sets aside from its budget."""

import math
from dataclasses import replace

from .._fits import _ladder
from .._objective import _differences
from .._objective._host._function import HostFunction
from .._space._domain import Domain
from .._space._spec import SpaceSpec
from ._call import Call
from ._solvers import LARGEST_JACOBIAN


def prepared(call: Call, spec: SpaceSpec, domain: Domain) -> Call:
    """Return the call of a fit, with the evaluations for its errors taken out of its budget."""
    if spec.fidelity is not None:
        raise ValueError("least_squares cannot take a Fidelity. Put a constant in its place")
    if call.stochastic:
        raise ValueError(
            "least_squares cannot take stochastic=True: the errors of a fit need residuals that "
            "are the same at every call. Fix the keys inside residuals, or call ce.minimize"
        )
    if domain.layout.size > LARGEST_JACOBIAN:
        raise ValueError(
            f"least_squares takes at most {LARGEST_JACOBIAN:,} parameters, since their covariance "
            f"is dense, and got {domain.layout.size:,}. Call ce.minimize on the sum of squares"
        )
    budget, count = call.stop.max_evals, _differences.count(domain.layout)
    if budget is None or budget == math.inf or not isinstance(call.fun, HostFunction):
        return call
    if budget <= count:
        raise ValueError(
            f"Stop max_evals = {budget} is too small: the errors of this fit alone take {count} "
            f"calls of residuals. Raise it"
        )
    rounds = min(max(int(budget) // (4 * count), 1), _ladder.USUAL_ROUNDS)
    stop = replace(call.stop, max_evals=budget - rounds * count)
    return replace(call, stop=stop, evals_for_errors=rounds * count)
