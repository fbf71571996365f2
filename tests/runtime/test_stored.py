"""What earlier releases stored. Never change these problems: tests/data holds their states."""

import dataclasses
import json
import pickle
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from stored_calls import CALLS, IN_SQP, INTERRUPTED
from support import assert_near, assert_same, bowl

import ceopt_jax as ce

DATA = Path(__file__).parents[1] / "data"


def mixed(**options):
    def fun(x, *key):
        return bowl(x["real"], 2) + abs(x["whole"] + x["pick"] - 5).astype(float)

    space = {
        "real": ce.Box(-5, 5, shape=2),
        "whole": ce.Integer(0, 3),
        "pick": ce.Choice([0, 2, 9]),
    }
    options |= {"num_starts": 2, "history": True}
    return ce.minimize(fun, space, ineq=lambda x: x["real"][0] - 1, **options)


def cost(x, shift):
    return float(np.sum((x - shift) ** 2)) + float(np.sum(np.cos(5 * x)))


def host(**options):
    space, args = ce.Box(-np.inf, np.inf, shape=2), (np.array([1.0, 2.0]),)
    return ce.minimize(ce.on_host(cost), space, x0=[0.25, 0.5], args=args, **options)


def restarts(**options):
    def fun(x):
        return jnp.sum(x**2 - 3 * jnp.cos(3 * x))

    return ce.minimize(fun, ce.Box(-5, 5, shape=2), eq=lambda x: 1 - x[0] - x[1], **options)


# Each with its optimum.
SAMPLES = {
    "classic": (lambda **options: mixed(method=ce.Classic(), **options), 1),
    "adaptive": (lambda **options: mixed(stochastic=True, **options), 1),
    "host": (host, -1.859),
    "restarts": (restarts, 0.5 - 6 * np.cos(1.5)),
    "wide": (lambda **options: restarts(width=128, **options), 0.5 - 6 * np.cos(1.5)),
}


@pytest.fixture(params=sorted(DATA.glob("checkpoint-*.npz")), ids=lambda path: path.stem)
def sample(request, tmp_path):
    """The saved arrays, a call that resumes from them, and the optimum."""
    path = shutil.copy(request.param, tmp_path)
    solve, optimum = SAMPLES[request.param.stem.split("-")[-1]]
    with np.load(path) as file:
        saved = dict(file)
    return saved, lambda limit: solve(stop=ce.Stop(max_iter=limit), checkpoint=path), optimum


def entry(saved, *names):
    return next((saved[name] for name in names if name in saved), None)


@pytest.mark.slow
def test_a_saved_search_opens_whole_and_goes_on(sample):
    saved, resume, optimum = sample
    nit, problem = entry(saved, "nit", "states.nit"), json.loads(str(saved["header"]))["problem"]
    result = resume(700)
    assert (result.starts.nit > nit).all()
    assert_near(result.fun, optimum, 0.01)
    if problem["history"]:
        history, rows = result.starts.history, nit.max()
        np.testing.assert_array_equal(history.fun_best[:, :rows], saved["history.fun_best"])
        # A fresh distribution would be as wide as the box.
        last, following = saved["history.sigma"][:, -1, :2], history.sigma["real"][:, rows]
        np.testing.assert_allclose(following, last, rtol=0.6)
        assert_near(
            history.x_mean["real"][:, rows], saved["history.x_mean"][:, -1, :2], 3 * last.max()
        )


@pytest.mark.parametrize(
    "sample", sorted(DATA.glob("*-restarts.npz")), indirect=True, ids=lambda path: path.stem
)
def test_the_best_point_and_the_counters_are_kept(sample):
    saved, resume, _ = sample
    nit = entry(saved, "nit", "states.nit").item()
    result, evals = resume(nit), 8 * nit + np.sum(saved.get("descent_evals", 0))
    assert (result.nit, result.nfev, result.success) == (nit, evals, True)
    np.testing.assert_array_equal(result.x, entry(saved, "earlier.x", "states.ledger.past.x")[0])


def tuner(budget, path):
    def loss(x):
        return ce.Evaluation((x["rate"] - 0.3) ** 2 + len(x["kind"]), aux={"kind": x["kind"]})

    space, stop = {"rate": ce.Box(0, 1), "kind": ce.Choice(["a", "bb"])}, ce.Stop(max_evals=budget)
    return ce.minimize(ce.on_host(loss), space, stop=stop, trials=True, checkpoint=path)


@pytest.mark.slow
def test_a_saved_tuner_keeps_its_trials(tmp_path):
    path = shutil.copy(DATA / "tuner-v3.npz", tmp_path)
    with np.load(path) as file:
        saved = file["trials.values"][0, :, 0]
    result = tuner(40, path)
    assert (len(saved), result.nfev) == (20, 40)
    np.testing.assert_array_equal(result.trials.fun[:20], saved)
    assert result.trials.aux["kind"].tolist() == result.trials.x["kind"].tolist()
    assert_near(result.fun, 1, 1e-4)


def pickled_by(release):
    return pickle.loads((DATA / f"objects-{release}.pickle").read_bytes())


@pytest.mark.slow
@pytest.mark.parametrize(("release", "version"), [("0.3.0", 4), ("0.4.0", 5)])
@pytest.mark.parametrize("name", CALLS)
def test_a_checkpoint_since_format_4_opens_whole_and_goes_on(name, release, version, tmp_path):
    path = shutil.copy(DATA / f"{name}-v{version}.npz", tmp_path)
    saved = pickled_by(release)[name]["result"]
    same = CALLS[name](stop=ce.Stop(max_iter=int(saved.nit)), checkpoint=path)
    assert (same.nit, same.nfev, same.fun, same.success) == (saved.nit, saved.nfev, saved.fun, True)
    trials = same.trials
    if version == 4 and trials:
        trials = dataclasses.replace(trials, _is_feasible=None)  # which format 4 lacks
    assert_same((same.x, same.history, trials), (saved.x, saved.history, saved.trials))
    if saved.optima is not None:
        assert_same(*(sorted(map(tuple, result.optima.x.tolist())) for result in (same, saved)))
    longer = CALLS[name](stop=ce.Stop(max_iter=int(saved.nit) + 50), checkpoint=path)
    assert longer.success and longer.nit > saved.nit and longer.fun <= saved.fun


@pytest.mark.parametrize("name", INTERRUPTED)
def test_a_fit_that_0_4_0_saved_in_mid_descent_goes_on_from_its_best_point(name, tmp_path):
    path = shutil.copy(DATA / f"{name}-interrupted-v5.npz", tmp_path)
    with np.load(path) as file:
        saved = file["best.fun"].item()
    values = []
    result = INTERRUPTED[name](checkpoint=path, callback=lambda so_far: values.append(so_far.fun))
    assert result.success and result.fun < 0.46 < saved
    assert max(values) <= saved * (1 + 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", IN_SQP)
def test_a_search_that_0_4_0_saved_in_the_middle_of_sqp_goes_on(name, tmp_path):
    path = shutil.copy(DATA / f"{name}-interrupted-v5.npz", tmp_path)
    with np.load(path) as file:
        saved = file["best.fun"].item()
    values = []
    result = IN_SQP[name](checkpoint=path, callback=lambda so_far: values.append(so_far.fun))
    assert result.success and max(values) <= saved
    assert_near(result.x, (0.786415, 0.617698), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("polishes", [(False, None), (None, False)])
def test_a_fit_keeps_its_best_point_when_it_is_resumed_by_another_search(polishes, tmp_path):
    options = {"stop": ce.Stop(max_evals=3000), "checkpoint": tmp_path / "fit.npz"}
    first, second = (CALLS["fit"](polish=polish, **options) for polish in polishes)
    assert second.fun <= first.fun < 0.46


@pytest.mark.parametrize("release", ["0.3.0", "0.4.0", "0.5.0"])
def test_objects_pickled_since_0_3_0(release):
    things = pickled_by(release)
    for name in CALLS:
        result, plain = things[name]["result"], things[name]["plain"]
        assert result.message == things[name]["message"]
        assert result.to_dict() == {key: value for key, value in plain.items() if key != "mean"}
    methods = [ce.Adaptive(12), ce.Classic(), ce.Planner(), ce.Surrogate(4), ce.Grid()]
    assert things["settings"][:7] == [*methods, ce.Stop(max_iter=7), ce.Penalty("log")]
    assert list(map(type, things["space"].values())) == [ce.Box, ce.Integer, ce.Choice, ce.Fidelity]


def test_a_front_pickled_by_0_5_0():
    stored = pickled_by("0.5.0")["front"]
    front = stored["result"]
    assert {"x": front.x.tolist(), "fun": front.fun.tolist()} == stored["plain"]
    np.testing.assert_array_equal(front.message, stored["message"])


def test_objects_pickled_by_0_2_0():
    things = pickle.loads((DATA / "objects-0.2.0.pickle").read_bytes())
    result = things["result"]
    fields = {name: getattr(result, name) for name in things["plain"]}
    assert jax.tree.map(lambda leaf: leaf.tolist(), fields) == things["plain"]
    assert result.message == things["message"]
    assert result.trials.fun.tolist() == things["trials"]
    assert len(result.trials.to_pandas()) == len(things["trials"])
    assert_same(pickle.loads(pickle.dumps(result)), result)
    assert things["methods"] == [ce.Adaptive(12), ce.Classic()]
    assert (things["space"]["box"].step, things["space"]["whole"].upper) == (None, 3)


def test_objects_pickled_by_0_1_0():
    things = pickle.loads((DATA / "objects-0.1.0.pickle").read_bytes())
    result = things["result"]
    assert (type(result), type(result.history)) == (ce.Result, ce.History)
    fields = {name: getattr(result, name) for name in things["plain"]}
    assert jax.tree.map(lambda leaf: leaf.tolist(), fields) == things["plain"]
    assert result.message == things["message"]
    assert "MAX_ITER" in repr(result)
    assert_same(pickle.loads(pickle.dumps(result)), result)
    assert things["methods"] == [ce.Adaptive(12), ce.Classic()]
    assert (things["stop"], things["penalty"]) == (ce.Stop(max_iter=7), ce.Penalty("log"))
    assert things["status"] is ce.Status.STALLED
    assert things["evaluation"] == ce.Evaluation(1.0, ineq=[2.0])
    assert type(things["space"]["pick"]) is ce.Choice
