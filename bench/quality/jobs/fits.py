"""Fits of differential equations and of signals to noisy data."""

import zlib
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.integrate import solve_ivp

import ceopt_jax as ce

from ..suites import Task
from .job import job

_NOISE = 0.03  # of each series' range
_OBSERVATIONS, _STEPS_BETWEEN, _SAMPLES = 25, 4, 120


def _fit(name: str, model: Callable[..., Any], clean: np.ndarray, truth: Any, box: Any) -> Task:
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    data = clean + _NOISE * np.ptp(clean, axis=0) * rng.standard_normal(clean.shape)
    space = ce.Box(*(np.broadcast_to(np.array(side, float), len(truth)) for side in box))
    return job(name, lambda x: jnp.sum((model(x) - data) ** 2), space, truth=tuple(truth))


def _rk4(field: Callable[..., Any], first: Any, times: np.ndarray, x: Any) -> Any:
    h = float(times[0]) / _STEPS_BETWEEN

    def step(y: Any, _: None) -> tuple[Any, Any]:
        a = field(y, x)
        b = field(y + h / 2 * a, x)
        c = field(y + h / 2 * b, x)
        y = y + h / 6 * (a + 2 * b + 2 * c + field(y + h * c, x))
        return y, y

    path = lax.scan(step, first, length=len(times) * _STEPS_BETWEEN)[1]
    return path[_STEPS_BETWEEN - 1 :: _STEPS_BETWEEN]


def _tsit5(field: Callable[..., Any], first: Any, times: np.ndarray, x: Any) -> Any:
    import diffrax

    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda _, y, x: field(y, x)),
        diffrax.Tsit5(),
        t0=0.0,
        t1=float(times[-1]),
        dt0=0.1,
        y0=first,
        args=x,
        saveat=diffrax.SaveAt(ts=jnp.asarray(times)),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
        max_steps=1024,
        throw=False,
    ).ys


def _ode(
    name: str, rates: Any, first: Any, end: float, truth: Any, box: Any, integrate: Any = _rk4
) -> Task:
    """`rates` takes the state's entries, then the parameters."""
    times = np.linspace(0, end, _OBSERVATIONS + 1)[1:]
    clean = solve_ivp(lambda _, y: rates(*y, *truth), (0, end), first, t_eval=times, rtol=1e-9).y.T

    def model(x: Any) -> Any:
        return integrate(lambda y, x: jnp.stack(rates(*y, *x)), jnp.array(first, float), times, x)

    return _fit(name, model, clean, truth, box)


def _signal(name: str, curve: Any, truth: Any, box: Any) -> Task:
    """`curve` takes NumPy or jax.numpy, times in [0, 10], and the parameters."""
    t = np.linspace(0, 10, _SAMPLES)
    return _fit(name, lambda x: curve(jnp, t, x), curve(np, t, np.array(truth)), truth, box)


def _lotka_volterra(u, v, a, b, c, d):
    return a * u - b * u * v, d * u * v - c * v


def _fitzhugh_nagumo(v, w, a, b, c):
    return c * (v - v**3 / 3 + w), -(v - a + b * w) / c


def _pinene(a, b, c, d, e, k1, k2, k3, k4, k5):
    return -(k1 + k2) * a, k1 * a, k2 * a - (k3 + k4) * c + k5 * e, k3 * c, k4 * c - k5 * e


def _seir(s, e, i, contact, onset, recovery):
    return -contact * s * i, contact * s * i - onset * e, onset * e - recovery * i


def _duffing(q, v, damping, linear, cubic):
    return v, -damping * v - linear * q - cubic * q**3


def _oral_dose(gut, blood, tissue, uptake, most, half, out, back):
    cleared, exchanged = most * blood / (half + blood), out * blood - back * tissue
    return -uptake * gut, uptake * gut - cleared - exchanged, exchanged


def _brusselator(u, v, a, b, c):
    return a - (b + 1) * u + c * u**2 * v, b * u - c * u**2 * v


def _tones(xp, t, x):
    return sum(a * xp.sin(w * t + phase) for a, w, phase in x.reshape(-1, 3))


def _gaussians(xp, t, x):
    return sum(a * xp.exp(-(((t - m) / s) ** 2) / 2) for a, m, s in x.reshape(-1, 3))


def _lorentzians(xp, t, x):
    return x[-1] + sum(a / (1 + ((t - m) / s) ** 2) for a, m, s in x[:-1].reshape(-1, 3))


def _ring_down(xp, t, x):
    return x[0] * xp.exp(-x[1] * t) * xp.cos(x[2] * t + x[3]) + x[4]


def _chirp(xp, t, x):
    return x[0] * xp.sin(x[1] * t + x[2] * t**2 + x[3])


def _two_decays(xp, t, x):
    return x[0] * xp.exp(-x[1] * t) + x[2] * xp.exp(-x[3] * t) + x[4]


def _dose_response(xp, t, x):
    return x[0] + x[1] / (1 + (x[2] / (t + 0.1)) ** x[3])


def tuning() -> list[Task]:
    return [
        _ode("Lotka-Volterra", _lotka_volterra, (1, 1), 10, (1.5, 1, 3, 1), (0, 5)),
        _ode("FitzHugh-Nagumo", _fitzhugh_nagumo, (-1, 1), 15, (0.2, 0.2, 3), ((0, 0, 0.5), 5)),
        _ode("pinene kinetics", _pinene, (1, 0, 0, 0, 0), 4, (0.6, 0.3, 0.2, 2.7, 0.4), (0, 10)),
        _ode(
            "Lotka-Volterra, Diffrax",
            _lotka_volterra,
            (2, 1),
            10,
            (1.1, 0.9, 1.6, 0.5),
            (0, 10),
            _tsit5,
        ),
        _signal("two tones", _tones, (1, 2.3, 0.7, 0.6, 5.9, 4), (0, (3, 10, 2 * np.pi) * 2)),
        _signal(
            "ring-down",
            _ring_down,
            (2, 0.3, 7.1, 1, 0.4),
            ((0, 0, 0, 0, -2), (5, 3, 20, 2 * np.pi, 2)),
        ),
        _signal(
            "four Gaussian peaks",
            _gaussians,
            (2, 1.8, 0.4, 1.1, 4, 0.6, 2.8, 5.6, 0.3, 0.9, 8.2, 0.5),
            ((0, 0, 0.05) * 4, (5, 10, 3) * 4),
        ),
        _signal("two decays", _two_decays, (3, 2.5, 1.5, 0.3, 0.4), (0, 10)),
    ]


def reported() -> list[Task]:
    return [
        _ode("SEIR epidemic", _seir, (0.98, 0.01, 0.01), 25, (1.4, 0.5, 0.3), (0, 5)),
        _ode("Duffing oscillator", _duffing, (1.5, 0), 12, (0.15, 1.2, 2), (0, (2, 10, 10))),
        _ode("oral dose", _oral_dose, (5, 0, 0), 12, (1.2, 1.5, 2, 0.6, 0.3), (0.01, 10)),
        _ode("Brusselator, Diffrax", _brusselator, (1, 1), 15, (1, 3, 1.2), (0, 5), _tsit5),
        _signal(
            "three tones",
            _tones,
            (1, 1.7, 2, 0.7, 4.4, 5, 0.5, 7.9, 1),
            (0, (3, 10, 2 * np.pi) * 3),
        ),
        _signal("chirp", _chirp, (1.3, 1.9, 0.21, 2.2), (0, (3, 5, 0.5, 2 * np.pi))),
        _signal(
            "three Lorentzian peaks",
            _lorentzians,
            (2.5, 2.4, 0.3, 1.2, 5.1, 0.5, 1.9, 6.8, 0.25, 0.3),
            ((0, 0, 0.05) * 3 + (-1,), (5, 10, 3) * 3 + (1,)),
        ),
        _signal("dose response", _dose_response, (0.4, 3, 2.5, 2.2), ((-5, 0, 0.01, 0.1), 10)),
    ]
