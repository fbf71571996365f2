"""The surrogate search in a conditional space, and its trials as an Optuna study."""

import math

import jax
import numpy as np
import optuna
import pytest
from optuna.trial import TrialState

import ceopt_jax as ce

optuna.logging.set_verbosity(optuna.logging.ERROR)

SPACE = {
    "rate": ce.Box(1e-5, 1, log=True),
    "idle": ce.Box(0, 1),
    "model": ce.Choice(
        [
            {"name": "tree", "depth": ce.Integer(1, 20)},
            {"name": "linear", "penalties": ce.Box(0, 1, shape=6)},
        ]
    ),
}


def score(p):
    if p["rate"] > 0.1:
        return ce.Evaluation(math.nan)
    model, error = p["model"], (math.log10(p["rate"]) + 3) ** 2
    error += ((model["depth"] - 6) / 10) ** 2 if "depth" in model else 0.3 + model["penalties"][0]
    return ce.Evaluation(-error, aux={"error": error})


@pytest.fixture(scope="module")
def result():
    return ce.maximize(ce.on_host(score), SPACE, stop=ce.Stop(max_evals=60), trials=True)


@pytest.mark.slow
def test_six_inactive_variables_do_not_hide_the_optimum(result):
    assert result.x["model"] == {"name": "tree", "depth": 6}
    assert result.fun > -1e-3
    assert result.nfev == 60  # no pick was an earlier configuration


@pytest.mark.slow
def test_the_study_holds_the_trials(result):
    study, table = result.trials.to_optuna(), result.trials.to_pandas()
    assert study.best_value == result.fun == -study.best_trial.user_attrs["error"]
    expected = {"rate": result.x["rate"], "idle": result.x["idle"]}
    assert study.best_params == expected | {"model.name": "tree", "model.depth": 6}
    assert [trial.state == TrialState.FAIL for trial in study.trials] == list(table.fun.isna())
    assert [len(trial.params) for trial in study.trials] == [
        4 if name == "tree" else 9 for name in table["model.name"]
    ]
    assert study.best_trial.distributions["rate"].log


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
def test_optunas_importances_and_plots_take_the_study():
    import matplotlib.pyplot as plt

    # The model's trials crowd around the optimum, which leaves their importances to chance.
    evenly = {"method": ce.Classic(150), "stop": ce.Stop(max_iter=1), "trials": True}
    study = ce.maximize(ce.on_host(score), SPACE, **evenly).trials.to_optuna()
    evaluator = optuna.importance.FanovaImportanceEvaluator(seed=0, n_trees=16)
    importances = optuna.importance.get_param_importances(study, evaluator=evaluator)
    assert importances["rate"] > 3 * importances["idle"]
    plt.switch_backend("Agg")
    assert len(optuna.visualization.matplotlib.plot_slice(study, ["rate", "model.depth"])) == 2
    plt.close("all")


@pytest.mark.slow
def test_infeasible_trials_are_not_the_best_and_a_batch_is_refused():
    options = {"method": ce.Classic(), "stop": ce.Stop(max_iter=3), "trials": True}
    result = ce.minimize(lambda x: x, ce.Box(-1, 1), ineq=lambda x: -x, **options)
    assert result.trials.to_optuna().best_value == result.fun > np.min(result.trials.fun)
    with pytest.raises(ValueError, match="one problem"):
        jax.tree.map(lambda leaf: np.stack([leaf, leaf]), result.trials).to_optuna()


@pytest.mark.slow
@pytest.mark.parametrize(
    "space",
    [
        ce.Choice([None, ce.Box(-5, 5, shape=10)]),
        ce.Choice([*"abcde", ce.Box(-5, 5, shape=6)]),
        ce.Choice([None, ce.Integer(-9, 9, shape=6)]),
    ],
    ids=["reals", "among constants", "integers"],
)
def test_an_option_that_is_only_good_once_it_is_searched(space):
    fun = ce.on_host(lambda x: np.sum((x - 1.0) ** 2) if isinstance(x, np.ndarray) else 0.5)
    for key in range(3):
        result = ce.minimize(fun, space, key=key)
        assert result.success and result.fun < 1e-6


@pytest.mark.slow
def test_the_best_trial_of_the_study_may_use_the_tolerance_of_a_constraint():
    options = {"method": ce.Grid(), "stop": ce.Stop(ctol=0.05), "trials": True}
    result = ce.minimize(lambda x: x, ce.Box(-0.1, 0.1, step=0.02), ineq=lambda x: -x, **options)
    assert result.trials.to_optuna().best_value == result.fun == pytest.approx(-0.04, abs=1e-6)
