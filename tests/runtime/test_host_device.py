"""A search of host functions leaves the default device alone. A second CPU stands for a GPU."""

import jax
import numpy as np
import optuna
import pytest
from jax._src.interpreters import pxla

import ceopt_jax as ce

pytestmark = pytest.mark.devices

BOX, FEW = ce.Box(-5, 5, shape=2), ce.Stop(max_evals=600)
BOWL = ce.on_host(lambda x, *_: float(np.sum((x - 1) ** 2)))


def sampled():
    study = optuna.create_study(sampler=ce.optuna.Sampler(0))
    study.optimize(lambda trial: trial.suggest_float("x", 0, 1), n_trials=9)


CALLS = {
    "interrupted": lambda: ce.minimize(BOWL, BOX, history=True, callback=lambda r: int(r.nit) > 9),
    "noisy": lambda: ce.minimize(BOWL, BOX, stochastic=True, trials=True, stop=FEW),
    "fit": lambda: ce.least_squares(ce.on_host(lambda x: np.append(x - 1, 1)), BOX, stop=FEW),
    "optuna": sampled,
}


@pytest.fixture
def used(monkeypatch):
    """The devices on which arrays are put, or to which programs write."""
    devices, put, run = set(), pxla.batched_device_put, pxla.ExecuteReplicated.__call__

    def putting(aval, sharding, *rest, **options):
        devices.update(sharding.device_set)
        return put(aval, sharding, *rest, **options)

    def running(program, *operands):
        outputs = run(program, *operands)
        devices.update(*(output.devices() for output in outputs))
        return outputs

    monkeypatch.setattr(pxla, "batched_device_put", putting)
    monkeypatch.setattr(pxla.ExecuteReplicated, "__call__", running)
    return devices


@pytest.mark.parametrize("name", CALLS)
def test_nothing_goes_to_the_default_device(name, used):
    cpu, gpu = jax.devices()[:2]
    with jax.default_device(gpu):
        result = CALLS[name]()
        arrays = [leaf for leaf in jax.tree.leaves(result) if isinstance(leaf, jax.Array)]
        assert used.union(*(array.devices() for array in arrays)) == {cpu}
        assert jax.jit(lambda: jax.numpy.ones(2))().devices() == {gpu} <= used


def test_the_function_itself_runs_under_the_users_default():
    def fun(n):
        return ce.Evaluation(n, aux=jax.numpy.zeros(()).device.id)

    with jax.default_device(jax.devices()[1]):
        assert ce.minimize(ce.on_host(fun), ce.Integer(0, 3)).aux == 1
