"""Reads MATLAB-style vectors and the `CEstr` of options into the arguments of a search."""

import contextlib
import math
import re
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from typing import Literal

import numpy as np

import ceopt_jax as ce

from .._base._types import PyTree
from ._method import PortedClassic

_DEFAULTS: dict[str, PyTree] = {
    "Verbose": True,
    "isVectorized": False,
    "EliteFactor": 0.05,
    "Nsamp": 100,
    "MaxIter": None,  # depends on the number of variables
    "MaxStall": 50,
    "MaxFcount": math.inf,
    "MinFval": -math.inf,
    "TolAbs": 1e-6,
    "TolRel": 1e-3,
    "TolCon": 1e-3,
    "TolFun": 1e-3,
    "alpha": 0.4,
    "beta": 0.4,
    "q": 10,
    "NonlconAlgorithm": "AugLagLog",
    "InitialPenalty": 10,
    "PenaltyFactor": 100,
    "Seed": 0,
}
_ITERATIONS_PER_VARIABLE = 100
_FORMS: dict[str, Literal["log", "max"]] = {"AugLagLog": "log", "AugLagMax": "max"}

HISTORIES = {
    "xmean": "x_mean",
    "xmedian": "x_median",
    "xbest": "x_best",
    "Fmean": "fun_mean",
    "Fmedian": "fun_median",
    "Fbest": "fun_best",
    "sigma": "sigma",
    "ErrorS": "sigma_error",
    "ErrorC": "constraint_error",
}
_OUTPUTS = (*HISTORIES, "iter", "stall", "Fcount", "ConvergenceStatus")

# The keyword that each option becomes.
_KEYWORDS: dict[str, dict[str, str]] = {
    "Classic": {
        "num_samples": "Nsamp",
        "elite_fraction": "EliteFactor",
        "alpha": "alpha",
        "beta": "beta",
        "q": "q",
    },
    "Stop": {
        "max_iter": "MaxIter",
        "max_stall": "MaxStall",
        "max_evals": "MaxFcount",
        "target": "MinFval",
        "atol": "TolAbs",
        "rtol": "TolRel",
        "ctol": "TolCon",
        "ftol": "TolFun",
    },
    "Penalty": {"initial": "InitialPenalty", "factor": "PenaltyFactor"},
}


def is_omitted(value: PyTree) -> bool:
    """Say whether `value` stands for MATLAB's `[]`."""
    if isinstance(value, list | tuple):
        return not value
    return value is None or getattr(value, "size", None) == 0


def read_vectors(**given: PyTree) -> dict[str, np.ndarray]:
    """Read those of `xmean0` and `sigma0` that are there, and both bounds, as 1-D arrays."""
    vectors = {name: _vector(name, value) for name, value in given.items() if not is_omitted(value)}
    if not vectors:
        raise ValueError("CEopt: give lb and ub, or xmean0, to show the number of variables")
    size = max(map(len, vectors.values()))
    for name, vector in vectors.items():
        if len(vector) not in (1, size):
            raise ValueError(f"{name}: expected {size} entries, as the others, got {len(vector)}")
    unbounded = {"lb": np.array([-np.inf]), "ub": np.array([np.inf])}
    return {name: np.broadcast_to(vector, size) for name, vector in (unbounded | vectors).items()}


def _vector(name: str, value: PyTree) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name}: expected real numbers, got {value!r}")
    if array.squeeze().ndim > 1:
        raise ValueError(f"{name}: expected a row or a column, got shape {array.shape}")
    return array.astype(float).ravel()


def read_options(struct: PyTree, size: int, is_constrained: bool) -> dict[str, PyTree]:
    """Return every option, with its default where `struct` has none.

    An earlier run's outputs go.
    """
    given = {name: value for name, value in _fields(struct).items() if not is_omitted(value)}
    derived = {"Nvars": size, "isConstrained": is_constrained}
    # With "iter", it describes the problem of an earlier run. `nonlcon` overrules isConstrained.
    if "iter" not in given and given.get("Nvars", size) != size:
        raise ValueError(f"CEstr.Nvars: the other arguments make it {size}, got {given['Nvars']!r}")
    defaults = _DEFAULTS | {"MaxIter": _ITERATIONS_PER_VARIABLE * size}
    options: dict[str, PyTree] = {
        name: given.get(name, default) for name, default in defaults.items()
    }
    for name in ("Verbose", "isVectorized"):
        if np.size(options[name]) != 1 or np.asarray(options[name]).dtype.kind not in "biuf":
            raise ValueError(
                f"CEstr.{name}: expected True, False or a number, got {options[name]!r}"
            )
        options[name] = bool(np.any(options[name]))
    if options["NonlconAlgorithm"] not in tuple(_FORMS):
        raise ValueError(
            f"CEstr.NonlconAlgorithm: expected {' or '.join(map(repr, _FORMS))}, "
            f"got {options['NonlconAlgorithm']!r}"
        )
    if options["MaxIter"] == options["MaxFcount"] == math.inf:
        raise ValueError("CEstr.MaxIter: the histories need it, or MaxFcount, to be finite")
    if np.ndim(options["TolAbs"]):
        options["TolAbs"] = _vector("CEstr.TolAbs", options["TolAbs"])
    return options | derived


def _fields(struct: PyTree) -> dict[str, PyTree]:
    if is_omitted(struct):
        return {}
    if not isinstance(struct, Mapping) and (callable(struct) or not hasattr(struct, "__dict__")):
        raise TypeError(f"CEstr: expected a dict or a types.SimpleNamespace, got {struct!r}")
    fields = dict(struct if isinstance(struct, Mapping) else vars(struct))
    known = {name.lower(): name for name in (*_DEFAULTS, "Nvars", "isConstrained", *_OUTPUTS)}
    for name in fields:
        if name not in known.values():
            nearest = get_close_matches(str(name).lower(), known, n=1, cutoff=0)[0]
            raise ValueError(f"CEstr has no field {name!r}. Did you mean {known[nearest]!r}?")
    return fields


def arguments(vectors: dict[str, np.ndarray], options: dict[str, PyTree]) -> dict[str, PyTree]:
    """Return the keywords of `ce.minimize` that stand for these vectors and options."""

    def keywords(kind: str) -> dict[str, PyTree]:
        return {keyword: options[name] for keyword, name in _KEYWORDS[kind].items()}

    return {
        "space": ce.Box(vectors["lb"], vectors["ub"]),
        "x0": vectors.get("xmean0"),
        "sigma0": vectors.get("sigma0"),
        "key": options["Seed"],
        "num_starts": 1,
        "method": PortedClassic(**keywords("Classic")),
        "stop": ce.Stop(**keywords("Stop")),
        "penalty": ce.Penalty(_FORMS[options["NonlconAlgorithm"]], **keywords("Penalty")),
        "history": True,
    }


@contextlib.contextmanager
def errors_in_matlab_terms() -> Iterator[None]:
    """Reword the solver's complaints about its options. Any other error stays as it is."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if (reworded := in_matlab_terms(str(error))) != str(error):
            error.args = (reworded,)
        raise


def in_matlab_terms(message: str) -> str:
    """Return a message of the solver, with its options under the names that the caller knows."""
    for kind, keywords in _KEYWORDS.items():
        for keyword, name in keywords.items():
            message = re.sub(
                rf"{kind} {keyword}\b|{kind}\({keyword}=\.\.\.\)", f"CEstr.{name}", message
            )
    return re.sub(r"\bx0\b", "xmean0", message)
