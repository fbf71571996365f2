"""The table of trials as an Optuna study."""

from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax import Array

from .._base._types import PyTree
from . import _tables

if TYPE_CHECKING:
    import optuna

Option = bool | int | float | str | None


class Table(NamedTuple):
    """The fields of `Trials` that a study is made of."""

    x: PyTree
    fun: Array
    maxcv: Array
    aux: PyTree
    iteration: Array
    kinds: tuple[str, ...]  # what each leaf of `x` is
    sign: int
    is_feasible: np.ndarray
    fidelity: np.ndarray | None


def _option(value: object) -> Option:
    """Convert an option to one of the few types that Optuna stores."""
    plain = _tables.plain(value)
    return plain if plain is None or isinstance(plain, bool | int | float | str) else str(plain)


def _parameter(
    optuna: ModuleType, kind: str, column: np.ndarray
) -> tuple["optuna.distributions.BaseDistribution", list[Option]]:
    """Return a distribution that covers what was tried, and the values in its terms."""
    kinds = optuna.distributions
    if kind in ("choice", "fidelity"):
        values = list(map(_option, column))
        return kinds.CategoricalDistribution(sorted(set(values), key=_order)), values
    values = (column.astype(int) if kind == "integer" else column).tolist()
    numbers = kinds.IntDistribution if isinstance(values[0], int) else kinds.FloatDistribution
    return numbers(min(values), max(values), log=kind == "log"), values


def _order(option: Option) -> tuple[float, str]:
    return (option, "") if isinstance(option, int | float) else (np.inf, str(option))


def of(trials: Table) -> "optuna.Study":
    """Make an Optuna study with a trial for each evaluation."""
    try:
        import optuna
    except ImportError as error:
        raise ImportError("to_optuna needs Optuna. Run `pip install optuna`") from error
    if int(optuna.__version__.split(".")[0]) < 5:
        raise ImportError(
            f"to_optuna needs Optuna 5, and found {optuna.__version__}. Run `pip install -U optuna`"
        )
    if np.ndim(trials.fun) != 1:
        raise ValueError(
            "to_optuna: expected the trials of one problem, got a batch. Pick one with results[i]"
        )
    rows, batch = np.flatnonzero(np.asarray(trials.iteration) > 0), np.shape(trials.fun)
    kinds = [
        kind
        for kind, leaf in zip(trials.kinds, jax.tree.leaves(trials.x), strict=True)
        for _ in np.ndindex(np.shape(leaf)[1:])
    ]
    params: list[dict[str, Option]] = [{} for _ in rows]
    distributions = {}
    for kind, (name, column) in zip(
        kinds, _tables.columns(trials.x, "x", batch).items(), strict=True
    ):
        # An inactive number is NaN. `None` stays, as an option that Optuna knows too.
        is_empty = np.isnan(column[rows]) if column.dtype.kind == "f" else np.zeros(len(rows), bool)
        active = np.flatnonzero(~is_empty)
        if len(active):
            distributions[name], values = _parameter(optuna, kind, column[rows][active])
            for index, value in zip(active, values, strict=True):
                params[index][name] = value

    study = optuna.create_study(direction="minimize" if trials.sign > 0 else "maximize")
    extras = _tables.columns(trials.aux, "aux", batch)
    funs, violations = np.asarray(trials.fun, float), np.asarray(trials.maxcv, float)
    # Optuna has no tolerance, so a violation that the search excused must count as none.
    excesses = np.where(trials.is_feasible, 0, violations)
    fidelity, states = trials.fidelity, optuna.trial.TrialState
    is_cheap = np.zeros(len(funs), bool) if fidelity is None else fidelity < fidelity.max(initial=0)
    for row, named in zip(rows, params, strict=True):
        state = states.PRUNED if is_cheap[row] else states.COMPLETE
        trial = optuna.trial.create_trial(
            state=state if np.isfinite(funs[row]) else states.FAIL,
            value=float(funs[row]) if np.isfinite(funs[row]) else None,
            params=named,
            distributions={name: distributions[name] for name in named},
            user_attrs={name: _tables.plain(column[row]) for name, column in extras.items()},
            constraints={"maxcv": float(excesses[row])} if violations[rows].any() else None,
        )
        study.add_trial(trial)
    return study
