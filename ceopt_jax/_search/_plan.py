"""What was decided for a call: all that a search needs besides the user's functions.

Sizes are static and numbers are traced, so new bounds, limits and tolerances compile nothing.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base._trees import STATIC
from .._constraints._lagrangian import Lagrangian
from .._constraints._projection import Projection
from .._local._protocol import Solver
from .._methods._grid import Enumeration
from .._methods._sampler import CrossEntropy
from .._methods._strategy import Strategy
from .._space._domain import Domain
from .._tolerances._setting import Setting
from ._assurance import Assurance

SHORTLIST_SIZE = 6  # the points that a noisy search evaluates afresh at its end
# The archive holds the parents of new runs. It has a row for so many places, within these limits:
# a few keep some variety, and it compares all pairs of rows.
_PLACES_PER_ROW, _FEWEST_ROWS, _MOST_ROWS = 4, 3, 32
_LARGEST_SMALL = 4096  # random numbers in an iteration
_MOST_EVALS_LEFT = 2**30 - 1  # so that their sum with the spare ones stays within int32


class Limits(NamedTuple):
    """Where each start must stop. Values are in the minimised sign."""

    last_iteration: Array  # max_iter, or its share of max_evals if that comes first
    status: Array  # which of the two it is
    has_budget: Array  # of evaluations, so that local searches may take the place of iterations
    spare_evals: Array  # that they may take beyond those
    reserve: Array  # evaluations for a last local search
    opening: Array  # iterations for the points that are evaluated first
    max_stall: Array  # iterations without a better point
    target: Array  # a feasible value at or below this ends the start


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plan:
    """The decisions of one call, shared by all its starts."""

    setting: Setting  # the space, the tolerances and the number of constraints
    sampler: Strategy | None  # of the population; `Local` and a plain fit have none
    limits: Limits
    assurance: Assurance  # how many runs the stopping rule wants
    lagrangian: Lagrangian  # the settings of the penalties
    key: Array  # (2,): the words of the user's key
    is_valid: Array  # the traced input passed its checks
    is_searchable: Array  # or at worst a guess lay outside the space
    has_firm_penalties: Array  # see `_penalties`
    solver: Solver | None = field(metadata=STATIC)  # of the local searches, if there are any
    method: str = field(metadata=STATIC)  # its name, for `Result.method`
    num_starts: int = field(metadata=STATIC)
    width: int = field(metadata=STATIC)  # points of one start in one iteration
    num_runs: int = field(metadata=STATIC)  # of one start, side by side
    iterations: int = field(metadata=STATIC)  # of the population in a round
    local_steps: int = field(metadata=STATIC)  # of each run in a round
    is_dense: bool = field(metadata=STATIC)  # to mask idle steps costs less than to ask for them
    num_optima: int = field(metadata=STATIC)  # to list; 0 for no list
    has_restarts: bool = field(metadata=STATIC)  # it makes runs until the answer is known
    in_lanes: bool = field(metadata=STATIC)  # a small traced fit or `Local`: see `_slots`
    calibrates: bool = field(metadata=STATIC)  # see `_opening`
    repeats: int = field(metadata=STATIC)  # of each shortlisted point; 0 unless stochastic
    counts_past_int32: bool = field(metadata=STATIC)  # the limits allow 2**31 evaluations
    history_length: int = field(metadata=STATIC)  # 0 without history
    trials_length: int = field(metadata=STATIC)  # rows for each start, if the device keeps them
    num_aux: int = field(metadata=STATIC)  # columns of it in a table of values

    @property
    def domain(self) -> Domain:
        return self.setting.domain

    @property
    def is_local(self) -> bool:
        return self.sampler is None and not self.has_restarts

    @property
    def has_proposals(self) -> bool:
        """Whether runs begin at proposals. Under noise, the best would only be the luckiest."""
        return self.has_restarts and not self.repeats

    @property
    def lists_optima(self) -> bool:
        return self.num_optima > 0

    @property
    def has_distribution(self) -> bool:
        """Whether its sampler refits a distribution, where a grid or a model would pick points."""
        return isinstance(self.sampler, CrossEntropy)

    @property
    def is_grid(self) -> bool:
        return isinstance(self.sampler, Enumeration)

    @property
    def has_penalties(self) -> bool:
        """A grid and a model deal with constraints in other ways."""
        return self.has_distribution and self.setting.num_constraints > 0

    @property
    def given_batches(self) -> int:
        """The iterations that the user's initial points take before a distribution is sampled."""
        has_given = self.has_distribution and self.domain.given is not None
        return -(-self.domain.num_given // self.width) if has_given else 0

    @property
    def has_opening(self) -> bool:
        return self.calibrates or self.given_batches > 0

    @property
    def has_runs(self) -> bool:
        """Whether anything ends before the search does, and so needs an archive."""
        return self.has_restarts or self.solver is not None

    @property
    def archive_size(self) -> int:
        """The archive's rows. A list of optima needs one more, for a best point that is none."""
        if not self.has_restarts:
            return 1
        if self.lists_optima:
            return self.num_optima + 1
        return min(max(self.num_runs // _PLACES_PER_ROW, _FEWEST_ROWS), _MOST_ROWS)

    @property
    def num_values(self) -> int:
        """The rows of a table of values: the objective, the constraints and any aux."""
        return 1 + self.setting.num_constraints + self.num_aux

    @property
    def most_evals(self) -> int:
        """The evaluations of all starts, if a concrete plan runs to its last iteration."""
        return int(self.limits.last_iteration) * self.width * self.num_starts

    @property
    def draws(self) -> int:
        """Random numbers per start and iteration."""
        return self.domain.layout.point_size * self.width

    @property
    def is_small(self) -> bool:
        """Whether an iteration's time goes to launching its kernels rather than to running them."""
        return self.num_starts * self.draws < _LARGEST_SMALL

    def evals_left(self, nit: Array, local_evals: Array) -> Array:
        """Say how many more evaluations local searches may make.

        A budget past 2**30 counts as that.
        """
        iterations = jnp.minimum(self.limits.last_iteration - nit, _MOST_EVALS_LEFT // self.width)
        unused = jnp.where(self.limits.has_budget, iterations * self.width, 0)
        return unused + (self.limits.spare_evals - local_evals)

    def with_projection(self, projection: Projection) -> "Plan":
        """Return the plan of a search whose samples are moved onto its linear equalities."""
        return replace(self, setting=replace(self.setting, projection=projection))
