"""What a tuner expects: trials, aux, initial points, any options, and executors."""

import json
import math
import os
import pickle
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_near

import ceopt_jax as ce

SPACE = {
    "rate": ce.Box(1e-4, 1, log=True),
    "depth": ce.Integer(1, 9),
    "$a_{": ce.Choice(["relu", "$x^$<b>", None, (64, 32), abs]),
    "epochs": 3,
}


def loss(x):
    return (
        (math.log10(x["rate"]) + 2) ** 2 + (x["depth"] - x["epochs"]) ** 2 + (x["$a_{"] != (64, 32))
    )


def with_aux(x):
    return ce.Evaluation(loss(x), aux={"double": 2 * x["depth"], "note": "fine"})


def tune(fun=with_aux, budget=48, host=None, **options):
    stop = ce.Stop(max_evals=budget)
    return ce.minimize(ce.on_host(fun, **host or {}), SPACE, stop=stop, trials=True, **options)


def recording(calls, fun=with_aux):
    def recorded(x):
        calls.append(x)
        return fun(x)

    return recorded


@pytest.mark.core
def test_the_trials_are_the_calls_in_order():
    calls = []
    result = tune(recording(calls))
    assert {tuple(map(type, (x["rate"], x["depth"], x["epochs"]))) for x in calls} == {
        (float, int, int)
    }
    assert len({tuple(x.values()) for x in calls}) == len(calls) == result.nfev == 48
    trials = result.trials
    for name in ("rate", "depth", "$a_{"):
        assert trials.x[name].tolist() == [x[name] for x in calls]
    assert trials.fun.tolist() == list(map(loss, calls))
    assert trials.iteration.tolist() == np.repeat(range(1, 13), 4).tolist()
    assert (trials.aux["double"] == 2 * trials.x["depth"]).all()
    assert (result.x["$a_{"], result.x["epochs"], result.x["depth"]) == ((64, 32), 3, 3)
    assert (result.fun, result.aux) == (trials.fun.min(), {"double": 6, "note": "fine"})


def test_tables_and_plain_values():
    result = tune()
    table = result.trials.to_pandas()
    assert list(table) == [
        "$a_{",
        "depth",
        "rate",
        "fun",
        "maxcv",
        "start",
        "iteration",
        "double",
        "note",
    ]
    assert table["depth"][table["fun"].idxmin()] == result.x["depth"]
    plain = json.loads(json.dumps(result.to_dict()))
    assert (plain["x"]["$a_{"], plain["nfev"], plain["aux"]["note"]) == ([64, 32], 48, "fine")
    assert result.to_pandas()["fun"].tolist() == [result.fun]
    assert pickle.loads(pickle.dumps(result)).trials.fun.tolist() == result.trials.fun.tolist()


def test_names_and_options_stay_plain_text():
    result = tune()
    panels = ce.plot.trials(result)
    panels[0].figure.canvas.draw()  # which fails on broken mathematics
    assert [panel.get_xscale() for panel in panels] == ["linear", "linear", "linear", "log"]
    labels = {label.get_text() for label in panels[1].get_xticklabels()}
    assert labels == {"relu", r"\$x^\$<b>", "None", "(64, 32)", "abs"}
    best = next(line for line in panels[0].lines if line.get_label() == "best so far")
    assert best.get_ydata().tolist() == np.minimum.accumulate(result.trials.fun).tolist()
    assert "<b>" not in tune(lambda x: float(x["$a_{"] != "$x^$<b>"))._repr_html_()


@pytest.mark.slow
def test_initial_points_come_first_and_may_leave_entries_out():
    points = [{"depth": depth, "$a_{": None} for depth in (9, 8, 7, 6, 5)]
    trials = tune(x0={"rate": 0.5}, initial_points=points).trials
    assert trials.x["rate"][0] == 0.5
    assert trials.x["depth"][1:6].tolist() == [9, 8, 7, 6, 5]
    assert trials.x["$a_{"][1:6].tolist() == [None] * 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": {"dept": 2}}, "x0: the space has no entry 'dept'"),
        (
            {"initial_points": [{}, {"depth": 12}]},
            r"initial_points\[1\]\['depth'\] = 12.0 is outside",
        ),
        ({"initial_points": [{"$a_{": "gelu"}]}, "'gelu' is not among the options"),
        ({"initial_points": {"depth": 2}}, "expected a list of points"),
        ({"budget": 10**10}, "trials.*turn trials off"),
        ({"host": {"catch": ValueError()}}, "expected exception types"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tune(**options)


def fails_when_deep(x):
    if x["depth"] >= 5:  # as the first point is
        raise MemoryError
    return with_aux(x)


@pytest.mark.slow
def test_caught_exceptions_are_failed_points():
    calls = []
    result = tune(recording(calls, fails_when_deep), host={"catch": MemoryError})
    trials = result.trials
    assert len(calls) == len(trials) == 48
    assert (np.isnan(trials.fun) == (trials.x["depth"] >= 5)).all()
    assert result.aux["double"] == 6


def test_trials_survive_an_exception_and_a_checkpoint(tmp_path):
    calls, path = [], tmp_path / "tuning.npz"

    def fun(x):
        if len(calls) == 22 and not path.with_suffix(".mended").exists():
            raise OSError("the disk is full")
        calls.append(x)
        return with_aux(x)

    with pytest.raises(OSError, match="disk") as raised:
        tune(fun, checkpoint=path)
    assert raised.value.partial_result.trials.fun.tolist() == list(map(loss, calls))
    path.with_suffix(".mended").touch()
    resumed, unbroken = tune(fun, checkpoint=path), tune()
    assert resumed.trials.to_pandas().equals(unbroken.trials.to_pandas())
    assert (resumed.nfev, resumed.aux) == (48, unbroken.aux)
    assert len(calls) <= 48 + 2  # the first point and the best show that it is the same function


def test_trials_survive_ctrl_c():
    calls = []

    def fun(x):
        if len(calls) == 14:
            raise KeyboardInterrupt
        calls.append(x)
        return loss(x)

    with pytest.warns(UserWarning, match="interrupted"):
        result = tune(fun)
    assert (result.status, result.trials.fun.tolist()) == (
        ce.Status.INTERRUPTED,
        list(map(loss, calls)),
    )


def test_a_function_that_needs_numpy_scalars_gets_them():
    result = tune(lambda x: x["depth"].item() + x["rate"].astype(float))
    assert result.x["depth"] == 1
    assert np.isfinite(tune(lambda x: (x["rate"] - 0.1) ** 0.5 if x["rate"] > 0.1 else 9).fun)


def test_an_executor_gives_the_same_search_and_stays_open():
    with ThreadPoolExecutor(4) as executor:
        result = tune(host={"workers": executor})
        assert executor.submit(abs, -1).result() == 1
    assert result.trials.fun.tolist() == tune().trials.fun.tolist()


@pytest.mark.slow
def test_the_width_follows_the_workers():
    with ThreadPoolExecutor(6) as executor:
        assert tune(host={"workers": executor}).nit == 8


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_dask_cluster_that_loses_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    victim = tmp_path / "killed"

    def fun(x):
        if x["depth"] == 3 and not victim.exists():
            victim.write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
        return abs(x["depth"] - 3) + x["rate"]

    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=2, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        result = tune(fun, host={"workers": client.get_executor()})
    assert int(victim.read_text()) != os.getpid()
    assert (result.nfev, result.nit, result.x["depth"]) == (48, 12, 3)
    assert np.isfinite(result.trials.fun).all()


@pytest.mark.slow
def test_a_slow_objective_without_a_budget_warns_after_one_batch():
    calls = []

    def slow(x):
        calls.append(time.sleep(0.05))
        return float(np.sum(x**2))

    with pytest.raises(UserWarning, match=r"60,000 may take \d+ minutes.*max_evals"):
        ce.minimize(ce.on_host(slow), ce.Box(-5, 5, shape=2))
    assert len(calls) == 8


def test_each_static_value_compiles_once(compilations):
    traced = []

    def fun(x):
        traced.append((x["size"], x["shape"]))
        value = (jnp.ones(x["size"]).sum() - 3) ** 2 + x["shape"](x["shift"] - 1)
        return ce.Evaluation(value, aux=jnp.ones(x["size"]))

    shapes = ce.Choice([jnp.square, jnp.cosh])
    space = {"size": ce.Integer(2, 4, static=True), "shape": shapes, "shift": ce.Box(-5, 5)}
    options = {"method": ce.Classic(20), "stop": ce.Stop(max_iter=40)}
    ce.minimize(lambda x: x["shift"], space, **options)
    compilations.clear()
    result = ce.minimize(fun, space, **options)
    assert len(compilations) == len(set(traced)) == len(traced) == 6
    assert (result.x["size"], result.x["shape"], len(result.aux)) == (3, jnp.square, 3)
    assert type(result.x["size"]) is int
    with pytest.raises(TypeError, match=r"space\['shape'\] is static"):
        jax.jit(lambda: ce.minimize(fun, space).fun)()


@pytest.mark.slow
def test_aux_keeps_large_integers_and_an_evaluation_still_unpacks_to_three():
    def fun(x):
        return ce.Evaluation((x - 1) ** 2, aux=(x, jnp.where(x > 0, 2**30 + 1, -(2**30) - 1)))

    result = ce.minimize(fun, ce.Box(-5, 5), method=ce.Classic(), num_starts=2, trials=True)
    trials = result.trials
    assert (result.aux, len(trials)) == ((result.x, 2**30 + 1), result.nfev)
    assert (trials.aux[1] == np.where(trials.x > 0, 1, -1) * (2**30 + 1)).all()
    assert np.bincount(trials.start).tolist() == result.starts.nfev.tolist()
    assert tuple(ce.Evaluation(1, 2, 3, aux=4)) == (1, 2, 3)


def test_a_model_as_x0_needs_no_space():
    equinox = pytest.importorskip("equinox")
    model = equinox.nn.MLP(1, "scalar", 1, 1, activation=jnp.tanh, key=jax.random.key(0))
    options = {"method": ce.Classic(), "sigma0": 1.0}
    result = ce.minimize(lambda model: (model(jnp.ones(1)) - 2) ** 2, x0=model, **options)
    assert result.x.activation is jnp.tanh
    assert_near(result.x(jnp.ones(1)), 2, 1e-2)
