"""The sampler, in real Optuna studies."""

import collections
import math
import pickle
import types

import numpy as np
import optuna
import pytest
from optuna.testing import pytest_samplers as contract
from optuna.trial import TrialState

import ceopt_jax as ce
from ceopt_jax.optuna import Sampler, _conditions, _history, _sampler

optuna.logging.set_verbosity(optuna.logging.ERROR)


class TestOptunasOwnContract(
    contract.BasicSamplerTestCase,
    contract.RelativeSamplerTestCase,
    contract.SingleOnlySamplerTestCase,
):
    @pytest.fixture(params=["random start", pytest.param("model", marks=pytest.mark.slow)])
    def sampler(self, request, monkeypatch):
        if request.param == "model":  # most of these studies are too short to reach it
            monkeypatch.setattr(_sampler, "PARAMS", _sampler.PARAMS._replace(num_initial=(1, 1)))
        return lambda: Sampler(seed=0)


def bowl(trial):
    rate = trial.suggest_float("rate", 1e-6, 1, log=True)
    shift = trial.suggest_float("shift", -5, 5, step=0.25)
    width = trial.suggest_int("width", 1, 512, log=True)
    kind = trial.suggest_categorical("kind", ["a", None, 3])
    errors = math.log10(rate) + 4, shift - 1.25, math.log2(width) - 4, kind is not None
    return sum(error**2 for error in errors)


def studied(objective, n_trials, seed=0, **options):
    study = optuna.create_study(sampler=Sampler(seed), **options)
    study.optimize(objective, n_trials=n_trials, catch=ArithmeticError)
    return study


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_it_finds_the_optimum_of_values_that_float32_would_blur(direction, sign, dtype):
    study = studied(lambda trial: sign * (1e9 + bowl(trial)), 70, direction=direction)
    assert sign * study.best_value - 1e9 < 0.15  # random search gets about 2
    assert study.best_params["kind"] is None


def test_a_seed_repeats_a_study():
    first, again, other = ([t.params for t in studied(bowl, 14, seed).trials] for seed in (1, 1, 2))
    assert first == again != other


def test_a_conditional_space_compiles_nothing_new_and_repeats_no_configuration(compilations):
    def objective(trial):
        if trial.suggest_categorical("model", ["constant", "net"]) == "constant":
            return 0.5
        layers = trial.suggest_int("layers", 1, 3)
        sizes = [trial.suggest_float(f"size {i}", 0, 1) for i in range(layers)]
        return abs(layers - 2) + sum((size - 0.7) ** 2 for size in sizes)

    studied(bowl, 9)
    compilations.clear()
    study = studied(objective, 60)
    assert not compilations
    assert study.best_value < 0.003
    assert all(trial.params["model"] == "net" for trial in study.trials[12:])


def test_conditions_are_read_from_the_trials():
    nan = np.nan
    table = np.array([[0, 1, 1, 1, 2], [nan, 1, 2, 3, nan], [nan, nan, 0.1, 0.9, nan]])
    conditions = _conditions.infer(table, np.array([True, True, False]), np.zeros(3, bool))
    points = np.array([[0, 1, 1, 2], [3, 1, 4, 3], [0.5] * 4])
    expected = [[1, 1, 1, 1], [0, 1, 1, 0], [0, 0, 1, 0]]
    np.testing.assert_array_equal(conditions.is_active(points), expected)


def test_a_range_that_depends_on_another_parameter():
    def objective(trial):
        low = trial.suggest_float("low", 0, 1)
        return (low - 0.3) ** 2 + (trial.suggest_float("high", low, 2) - 1.5) ** 2

    assert studied(objective, 40).best_value < 1e-3


@pytest.mark.parametrize("ending", [ArithmeticError, optuna.TrialPruned, math.nan, math.inf])
@pytest.mark.filterwarnings("ignore:The value nan")
def test_it_keeps_away_from_trials_that_end_badly(ending):
    def objective(trial):
        if (x := trial.suggest_float("x", -1, 3)) < 1:
            return (x - 0.5) ** 2 + trial.suggest_float("y", -1, 1) ** 2
        if isinstance(ending, float):
            return ending
        trial.report(5 + x, step=1)
        raise ending

    study = studied(objective, 50)
    assert study.best_value < 0.01
    assert np.mean([trial.params["x"] > 1 for trial in study.trials[15:]]) < 0.3


def test_it_works_with_hyperband():
    def objective(trial):
        error = (trial.suggest_float("x", -5, 5) - 2) ** 2
        for step in range(1, 10):
            trial.report(error + 1 / step, step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return error

    pruner = optuna.pruners.HyperbandPruner(1, 9)
    study = studied(objective, 60, pruner=pruner, study_name="it decides the brackets")
    assert study.get_trials(states=[TrialState.PRUNED])
    assert study.best_value < 0.01


def test_the_rest_of_an_enqueued_trial_suits_what_it_fixes():
    def objective(trial):
        x, y = trial.suggest_float("x", -1, 1), trial.suggest_float("y", -1, 1)
        return (x - y) ** 2 + 0.01 * x**2

    study = studied(objective, 40)
    for _ in range(5):
        study.enqueue_trial({"x": 0.6})
    study.optimize(objective, n_trials=5)
    assert {trial.params["x"] for trial in study.trials[-5:]} == {0.6}
    assert min(abs(trial.params["y"] - 0.6) for trial in study.trials[-5:]) < 0.1


@pytest.mark.slow
def test_constraints_are_heeded():
    def objective(trial):
        x, y = trial.suggest_float("x", -2, 2), trial.suggest_float("y", -2, 2)
        trial.set_constraint("disc", x**2 + y**2 - 1)
        return x + y

    assert -(2**0.5) <= studied(objective, 50).best_value < -1.35


def test_trials_that_run_side_by_side_differ():
    study, space = optuna.create_study(sampler=Sampler(0)), {}
    space["n"] = optuna.distributions.IntDistribution(0, 30)
    for n in range(0, 30, 3):
        trial = optuna.create_trial(params={"n": n}, distributions=space, value=(n - 13) ** 2)
        study.add_trial(trial)
    asked = [study.ask(space).params["n"] for _ in range(8)]
    assert len(set(asked)) == 8
    assert not set(asked) & set(range(0, 30, 3))


def test_threads():
    study = optuna.create_study(sampler=Sampler(0))
    study.optimize(bowl, n_trials=80, n_jobs=3)
    assert len({tuple(trial.params.values()) for trial in study.trials}) == 80
    assert study.best_value < 1.2


@pytest.mark.slow
def test_a_study_resumes_from_sqlite(tmp_path):
    storage = optuna.storages.RDBStorage(f"sqlite:///{tmp_path}/study.db")
    try:
        first = studied(bowl, 40, storage=storage, study_name="s")
        sampler = pickle.loads(pickle.dumps(Sampler(0)))
        study = optuna.load_study(study_name="s", storage=storage, sampler=sampler)
        study.optimize(bowl, n_trials=10)
        values = [trial.value for trial in first.trials]
    finally:
        storage.remove_session()
        storage.engine.dispose()
    assert len(set(values)) == 50
    assert np.median(values[40:]) < np.median(values[:7]) / 4


def test_errors():
    study = optuna.create_study(directions=["minimize"] * 2, sampler=Sampler())
    with pytest.raises(ValueError, match="one objective, got 2"):
        study.optimize(lambda trial: (bowl(trial), 0), n_trials=1)
    with pytest.raises(TypeError, match="Sampler seed"):
        Sampler("zero")


def triangle(trial):
    a = trial.suggest_int("a", 0, 3)
    return a / 2 - trial.suggest_int("b", 0, a)


def stepped(trial):
    step = trial.suggest_categorical("step", [2, 3, 5])
    return abs(trial.suggest_int("b", 0, 30, step=step) - 21) + step / 10


@pytest.mark.parametrize(("objective", "best"), [(triangle, -1.5), (stepped, 0.3)])
def test_it_does_not_keep_proposing_a_point_that_does_not_exist(objective, best):
    study = studied(objective, 40)
    counts = collections.Counter(tuple(trial.params.values()) for trial in study.trials)
    assert study.best_value == best and len(counts) >= 10 and max(counts.values()) <= 10


@pytest.mark.slow
def test_a_trial_that_sets_no_constraint_is_feasible():
    def objective(trial):
        x = trial.suggest_float("x", -2, 2)
        if x > 0:
            trial.set_constraint("limit", x - 1)
        return (x + 1) ** 2

    study = studied(objective, 30)
    assert study.best_value < 1e-3
    assert sum(trial.params["x"] < 0 for trial in study.trials[10:]) > 10


def test_it_heeds_what_a_partial_fixed_sampler_fixes():
    def objective(trial):
        x, y = trial.suggest_float("x", -1, 1), trial.suggest_float("y", -1, 1)
        return (x - y) ** 2 + 0.01 * x**2

    study = studied(objective, 40)
    with pytest.warns(optuna.exceptions.ExperimentalWarning):
        study.sampler = optuna.samplers.PartialFixedSampler({"y": 0.6}, study.sampler)
    study.optimize(objective, n_trials=5)
    assert min(abs(trial.params["x"] - 0.6) for trial in study.trials[-5:]) < 0.1


def test_optuna_4(monkeypatch):
    """Its trials have no constraints. The sampler does without, and `to_optuna` says so."""
    trials = [types.SimpleNamespace()] * 3
    assert _history.constraints(trials).shape == (0, 3)
    result = ce.minimize(ce.on_host(abs), ce.Integer(0, 3), trials=True)
    monkeypatch.setattr(optuna, "__version__", "4.9.0")
    with pytest.raises(ImportError, match=r"needs Optuna 5, and found 4\.9"):
        result.trials.to_optuna()


@pytest.mark.slow
def test_a_range_that_depends_on_another_parameter_brings_no_repeats():
    def objective(trial):
        first = trial.suggest_int("first", 16, 256, step=16)
        second = trial.suggest_int("second", first // 4, 3 * first // 4, step=first // 4)
        return (first - 100) ** 2 / 10 + (second - 60) ** 2

    study = optuna.create_study(sampler=Sampler(0))
    study.optimize(objective, n_trials=40)
    assert len({tuple(trial.params.values()) for trial in study.trials}) >= 38  # of 48
    assert study.best_params == {"first": 112, "second": 56}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Choices for a categorical")
def test_categories_may_be_lists():
    def objective(trial):
        layers = trial.suggest_categorical("layers", [[64], [64, 64]])
        return len(layers) + trial.suggest_float("x", 0, 1)

    study = optuna.create_study(sampler=Sampler(0))
    study.optimize(objective, n_trials=15)
    assert study.best_params["layers"] == [64]
