"""What a run shows: the returned `CEstr`, and the table of `Verbose`."""

import numpy as np

import ceopt_jax as ce

from .._base._types import PyTree
from ._inputs import HISTORIES, in_matlab_terms


class Struct(dict[str, PyTree]):
    """A dict whose keys are attributes too."""

    def __getattr__(self, name: str) -> PyTree:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"CEstr has no field {name!r}") from None

    def __setattr__(self, name: str, value: PyTree) -> None:
        self[name] = value

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self]


def outputs(result: ce.Result) -> Struct:
    fields = Struct(
        {name: np.array(getattr(result.history, ours), float) for name, ours in HISTORIES.items()}
    )
    best = np.column_stack([fields.xbest, fields.Fbest])
    improvements = np.flatnonzero((best[1:] != best[:-1]).any(axis=1) & np.isfinite(best[1:, -1]))
    fields.iter = int(result.nit)
    fields.stall = fields.iter - int(improvements[-1] + 2 if improvements.size else 1)
    fields.Fcount = int(result.nfev)
    fields.ConvergenceStatus = bool(result.success)
    return fields


def print_iteration(result: ce.Result, is_constrained: bool) -> None:
    names = ["Fbest", "Fmean", "ErrorS", *(["ErrorC"] if is_constrained else [])]
    if int(result.nit) == 1:
        print(f"{'iter':>6}{'Fcount':>10}" + "".join(f"{name:>16}" for name in names))
    latest = (np.asarray(getattr(result.history, HISTORIES[name]))[-1] for name in names)
    counts = f"{int(result.nit):6}{int(result.nfev):10}"
    print(counts + "".join(f"{value:16.6e}" for value in latest), flush=True)


def print_ending(result: ce.Result) -> None:
    message = in_matlab_terms(result.message)
    for ours, name in (("ftol", "TolFun"), ("atol", "TolAbs"), ("rtol", "TolRel")):
        message = message.replace(ours, name)
    print(f"ExitFlag {int(result.status)}. {message}")
