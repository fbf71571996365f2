"""The sampler. All that it knows comes from the study, so a stored study resumes as it is."""

import threading
import zlib
from collections.abc import Sequence

import jax
import numpy as np
import optuna
from optuna.distributions import BaseDistribution
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from .._base import _checks, _precision
from .._base._types import PyTree
from .._methods._surrogate._params import PARAMS
from .._methods._surrogate._process import Hyperparameters
from .._methods._surrogate._proposals import RunningPoints
from . import _conditions, _encoding, _history, _program, _records
from ._encoding import Value

_LEAST_SIZE = 8  # of a padded point, which doubles from there
_MOST_DRAWS = 32  # in search of a trial that is no repeat
_MOST_PENDING = 32
_COLD_ROUNDS = 4  # of fitting, where there are no hyperparameters to go on from
_HALFWAY = 30  # trials. A sampler is not told the budget, so it settles at a pace of its own.
# Threads take turns, so that each sees what the others were given. Out here, a sampler pickles.
_TURN = threading.Lock()


class Sampler(optuna.samplers.BaseSampler):
    """The surrogate search of `ce.minimize`, for an Optuna study with one objective.

    Args:
        seed: Makes a study that runs one trial at a time repeatable.

    Examples:
        >>> import optuna
        >>> study = optuna.create_study(sampler=ce.optuna.Sampler(seed=0))
        >>> study.optimize(lambda trial: (trial.suggest_float("x", -5, 5) - 2) ** 2, n_trials=25)
        >>> round(study.best_params["x"], 1)
        2.0
    """

    def __init__(self, seed: int | None = None) -> None:
        seed = None if seed is None else _checks.count("Sampler seed", seed, minimum=0)
        self._entropy: PyTree = np.random.SeedSequence(seed).entropy
        self._fitted: tuple[list[str], Hyperparameters] | None = None
        # By trial number, proposals that the storage will only learn of one parameter at a time.
        self._proposed: dict[int, dict[str, Value]] = {}

    def reseed_rng(self) -> None:
        self._entropy = np.random.SeedSequence().entropy

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        self._refuse_several_objectives(study)
        return _history.distributions(_finished(study.get_trials(deepcopy=False)))[1]

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Value]:
        self._refuse_several_objectives(study)
        return self._sample(study, trial, search_space, None) if search_space else {}

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Value:
        """Pick a parameter that is new, unexpected or has another range, given those so far."""
        self._refuse_several_objectives(study)
        return self._sample(study, trial, {param_name: param_distribution}, param_name)[param_name]

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        self._proposed.pop(trial.number, None)

    def _refuse_several_objectives(self, study: Study) -> None:
        if len(study.directions) > 1:
            raise ValueError(
                f"ceopt_jax.optuna.Sampler: expected a study with one objective, got "
                f"{len(study.directions)}. Combine them into one, or use another sampler"
            )

    def _sample(
        self,
        study: Study,
        trial: FrozenTrial,
        wanted: dict[str, BaseDistribution],
        asked: str | None,
    ) -> dict[str, Value]:
        """Choose values for those of `wanted` that are expected to be active, as `asked` is."""
        rng = np.random.default_rng([self._entropy, trial.number, zlib.crc32(repr(asked).encode())])
        with _TURN:
            trials = study.get_trials(deepcopy=False)
            finished = _finished(trials)
            space = _history.distributions(finished)[0]
            if len(finished) < PARAMS.num_initial[0] or not space.keys() & wanted.keys():
                return {
                    name: _encoding.draw(distribution, rng) for name, distribution in wanted.items()
                }
            space |= wanted
            given = _given(study, trial)
            running = [
                self._proposed.get(other.number, {}) | other.params
                for other in trials
                if other.state == TrialState.RUNNING and other.number != trial.number
            ]
            sign = -1 if study.direction == StudyDirection.MAXIMIZE else 1
            seen = _history.with_refused_proposals(finished)
            # JAX would reserve most of an accelerator's memory, which the user's model needs.
            with _precision.beside_python():
                point = self._propose(space, seen, running, given, asked, sign, rng)
            proposal = {
                name: _encoding.decode(space[name], float(entry))
                for name, entry in zip(space, point, strict=False)
                if not np.isnan(entry)
            }
            if _history.has_changing_ranges(finished):
                # The model sees the hull of the ranges, in which a repeat can pass for a new point.
                picks = {name: proposal[name] for name in wanted if name in proposal}
                for _ in range(_MOST_DRAWS):
                    if not _history.is_exhausted(picks | given, finished):
                        proposal |= picks
                        break
                    picks = {name: _encoding.draw(wanted[name], rng) for name in picks}
                free = proposal.keys() - given.keys()
                _store(study, trial, {k: space[k].to_internal_repr(proposal[k]) for k in free})
            found = {name: value for name, value in proposal.items() if name in wanted}
            self._proposed[trial.number] = self._proposed.get(trial.number, {}) | found
        return found

    def _propose(
        self,
        space: dict[str, BaseDistribution],
        finished: list[FrozenTrial],
        running: list[dict[str, Value]],
        given: dict[str, Value],
        asked: str | None,
        sign: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        names, dtype = list(space), jax.dtypes.canonicalize_dtype(float)
        size = max(_LEAST_SIZE, 1 << (len(names) - 1).bit_length())
        rows = [*map(_encoding.axis, space.values()), *[_encoding.Axis()] * (size - len(names))]
        low, high, *masks = np.array(rows, dtype).T
        axes = _encoding.Axes(low, high, *(mask > 0 for mask in masks))

        points = _history.table(space, [past.params for past in finished], size)
        fixed = _history.table(space, [{k: v for k, v in given.items() if k != asked}], size)[:, 0]
        # A trial that ended early may lack parameters that it would have asked for.
        is_whole = [past.state == TrialState.COMPLETE for past in finished]
        is_asked = np.array([name == asked for name in names] + [False] * (size - len(names)))
        conditions = _conditions.infer(points[:, is_whole], axes.is_integer, is_asked)
        conditions = conditions._replace(edges=conditions.edges.astype(dtype))

        running = [trial for trial in running if trial][-_MOST_PENDING:]
        waiting = _history.table(space, [{}] * (_MOST_PENDING - len(running)) + running, size)
        values = np.vstack([_history.losses(finished, sign), _history.constraints(finished)])
        blank = Hyperparameters(np.zeros(size, dtype), *np.zeros(2, dtype))  # type: ignore[arg-type]
        last = self._fitted[1] if self._fitted and self._fitted[0] == names else None
        violation = np.maximum(values[1:], 0).sum(axis=0)
        violation[np.isnan(violation) | np.isinf(values[0])] = np.inf
        seen = _records.observations(
            points.T, values.T, violation, blank, np.full((size, 1), np.nan, dtype)
        )
        for _ in range(1 if last else _COLD_ROUNDS):
            point, last = jax.device_get(
                _program.propose(
                    _program.Space(axes, conditions, fixed.astype(dtype)),
                    seen._replace(hyperparameters=last or blank),
                    RunningPoints(waiting.astype(dtype), np.array(len(running), np.int32)),
                    rng.integers(2**32, size=2, dtype=np.uint32),
                    last is not None,
                    dtype.type(len(finished) / (len(finished) + _HALFWAY)),
                )
            )
        self._fitted = (names, last) if last else None
        return point


def _given(study: Study, trial: FrozenTrial) -> dict[str, Value]:
    """Collect the values that a `PartialFixedSampler` fixes, that were enqueued, or that it has."""
    fixed: dict[str, Value] = {}
    sampler = study.sampler
    while isinstance(sampler, optuna.samplers.PartialFixedSampler):
        fixed, sampler = sampler._fixed_params | fixed, sampler._base_sampler
    return dict(fixed | trial.system_attrs.get("fixed_params", {}) | trial.params)


def _store(study: Study, trial: FrozenTrial, proposal: dict[str, float]) -> None:
    """Add a proposal to the trial's attributes, where Optuna's own samplers keep their state."""
    storage, key = study._storage, _history.PROPOSALS
    earlier = storage.get_trial_system_attrs(trial._trial_id).get(key, [])
    storage.set_trial_system_attr(trial._trial_id, key, [*earlier, proposal])


def _finished(trials: list[FrozenTrial]) -> list[FrozenTrial]:
    return [trial for trial in trials if trial.state.is_finished() and trial.params]
