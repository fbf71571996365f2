"""The surrogate search as a sampler for Optuna."""

try:
    import optuna as _optuna  # noqa: F401
except ImportError as error:
    raise ImportError("ceopt_jax.optuna needs Optuna. Run `pip install optuna`") from error

from ._sampler import Sampler

__all__ = ["Sampler"]
