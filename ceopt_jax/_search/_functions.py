"""The user's functions as the compiled loop calls them."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from .._local._run import Reply, Request
from ._plan import Plan

ROUND = 4  # iterations that an accelerator makes between two questions to the host


class Functions(NamedTuple):
    """What one start can evaluate. A table has a row for the objective, each constraint and aux."""

    evaluate: Callable[[Array, Array | None], Array]  # from columns of points and a key to a table
    linearise: Callable[[Request], Reply]  # for all local searches, along the first axis
    values: Callable[[Array], Array]  # the objective and the constraints at one point
    has_effects: bool  # an evaluation can be seen, so none may be made only to be discarded
    last_step: Array | None = None  # where the host wants control back; `None` is never

    def passes(self, plan: Plan) -> int | None:
        """How many masked iterations an accelerator may make before it asks whether to go on."""
        if self.has_effects:
            return None
        return ROUND if plan.has_generations or plan.has_penalties else 2 * ROUND
