"""What the tuners minimise. Every task is deterministic, and small enough to repeat often."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import cocoex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from sklearn import datasets, linear_model, metrics, neighbors, svm, tree
from sklearn.preprocessing import StandardScaler

import ceopt_jax as ce

Settings = dict[str, Any]
_WIDEST, _STEPS, _BATCH = 32, 100, 32
_ACTIVATIONS = [jax.nn.relu, jnp.tanh, jax.nn.sigmoid, jax.nn.soft_sign]


class Task(NamedTuple):
    space: dict[str, Any]
    loss: Callable[[Settings], Any]
    is_traceable: bool = False


def mixint(size: int, function: int, instance: int) -> Task:
    """Four fifths of its variables are integers."""
    options = f"dimensions: {size} function_indices: {function}"
    suite = cocoex.Suite("bbob-mixint", f"instances: {instance}", options)
    problem = suite[0]
    kinds = [ce.Integer] * problem.number_of_integer_variables + [ce.Box] * size
    sides = zip(kinds, problem.lower_bounds, problem.upper_bounds, strict=False)
    space = {f"x{i}": kind(lower, upper) for i, (kind, lower, upper) in enumerate(sides)}
    # The problem is freed with its suite.
    return Task(space, lambda x, _suite=suite: float(problem([x[name] for name in space])))


@functools.cache
def _split(name: str) -> list[tuple[np.ndarray, np.ndarray]]:
    """Standardised data for training and for validation."""
    inputs, targets = getattr(datasets, f"load_{name}")(return_X_y=True)
    inputs = StandardScaler().fit_transform(inputs)
    order = np.random.default_rng(0).permutation(len(targets))[:800]
    return [(inputs[part], targets[part]) for part in np.array_split(order, 2)]


def _fitted(data: str, space: Settings, build: Callable[..., Any], score: Any) -> Task:
    def loss(settings: Settings) -> float:
        training, (inputs, targets) = _split(data)
        return float(score(build(**settings).fit(*training), inputs, targets))

    return Task(space, loss)


def _squared_error(model: Any, inputs: np.ndarray, targets: np.ndarray) -> float:
    return np.mean((model.predict(inputs) - targets) ** 2)


def _hinge(model: Any, inputs: np.ndarray, targets: np.ndarray) -> float:
    return metrics.hinge_loss(targets, model.decision_function(inputs))


def _brier(model: Any, inputs: np.ndarray, targets: np.ndarray) -> float:
    return np.mean((model.predict_proba(inputs) - (targets[:, None] == model.classes_)) ** 2)


def support_vectors(data: str, is_regression: bool) -> Task:
    space = {
        "C": ce.Box(1e-2, 1e4, log=True),
        "gamma": ce.Box(1e-5, 10, log=True),
        "kernel": ce.Choice(["rbf", "poly", "sigmoid"]),
        "coef0": ce.Box(-1, 2),
        "degree": ce.Integer(1, 4),
    }
    if is_regression:
        space["epsilon"] = ce.Box(0.1, 100, log=True)
    build = functools.partial(svm.SVR if is_regression else svm.SVC, max_iter=2000)
    return _fitted(data, space, build, _squared_error if is_regression else _hinge)


def decision_tree(data: str, is_regression: bool) -> Task:
    space = {
        "max_depth": ce.Integer(1, 16),
        "min_samples_leaf": ce.Integer(1, 60, log=True),
        "min_samples_split": ce.Integer(2, 100, log=True),
        "max_features": ce.Box(0.1, 1.0),
        "splitter": ce.Choice(["best", "random"]),
    }
    kind = tree.DecisionTreeRegressor if is_regression else tree.DecisionTreeClassifier
    build = functools.partial(kind, random_state=0)
    return _fitted(data, space, build, _squared_error if is_regression else _brier)


def gradient_descent(data: str, is_regression: bool) -> Task:
    space = {
        "alpha": ce.Box(1e-7, 10, log=True),
        "l1_ratio": ce.Box(0, 1),
        "eta0": ce.Box(1e-5, 1, log=True),
        "power_t": ce.Box(0, 1),
        "learning_rate": ce.Choice(["constant", "invscaling"]),
        "max_iter": ce.Integer(2, 20),
    }
    fixed = {"penalty": "elasticnet", "tol": None, "random_state": 0}
    if is_regression:
        build = functools.partial(linear_model.SGDRegressor, **fixed)
        return _fitted(data, space, build, _squared_error)
    build = functools.partial(linear_model.SGDClassifier, loss="log_loss", **fixed)
    return _fitted(data, space, build, _brier)


def nearest_neighbours(data: str) -> Task:
    space = {
        "n_neighbors": ce.Integer(1, 60, log=True),
        "p": ce.Box(1, 4),
        "weights": ce.Choice(["uniform", "distance"]),
    }
    return _fitted(data, space, neighbors.KNeighborsClassifier, _brier)


@functools.cache
def network(data: str, outputs: int) -> Task:
    """One hidden layer, trained by AdamW. With one output it is a regression."""
    space = {
        "learning_rate": ce.Box(1e-4, 1.0, log=True),
        "weight_decay": ce.Box(1e-5, 1.0, log=True),
        "init_scale": ce.Box(0.01, 10.0, log=True),
        "momentum": ce.Box(0.0, 0.99),
        "width": ce.Integer(4, _WIDEST),
        "activation": ce.Choice(range(len(_ACTIVATIONS))),
    }
    training, validation = _split(data)
    rng, size = np.random.default_rng(0), training[0].shape[1]
    first = rng.normal(size=(size, _WIDEST)) / size**0.5
    second = rng.normal(size=(_WIDEST, outputs)) / _WIDEST**0.5
    rows = rng.integers(0, len(training[1]), (_STEPS, _BATCH))

    def held_out_loss(settings: Settings) -> Array:
        def loss(weights: Any, inputs: Array, targets: Array) -> Array:
            hidden = lax.switch(
                settings["activation"], _ACTIVATIONS, inputs @ weights[0] + weights[1]
            )
            scores = jnp.where(jnp.arange(_WIDEST) < settings["width"], hidden, 0) @ weights[2]
            if outputs == 1:
                return jnp.mean((scores[:, 0] - (targets - 150) / 75) ** 2)
            return optax.softmax_cross_entropy_with_integer_labels(scores, targets).mean()

        rate = optax.cosine_decay_schedule(settings["learning_rate"], _STEPS)
        optimiser = optax.adamw(rate, settings["momentum"], weight_decay=settings["weight_decay"])

        def step(carry: Any, batch: Any) -> tuple[Any, None]:
            weights, state = carry
            updates, state = optimiser.update(jax.grad(loss)(weights, *batch), state, weights)
            return (optax.apply_updates(weights, updates), state), None

        scale = settings["init_scale"]
        weights = [scale * first, jnp.zeros(_WIDEST), scale * second]
        batches = [part[rows] for part in training]
        weights = lax.scan(step, (weights, optimiser.init(weights)), batches)[0][0]
        return jnp.nan_to_num(loss(weights, *validation), nan=jnp.inf, posinf=jnp.inf)

    return Task(space, jax.jit(held_out_loss), is_traceable=True)


REPORTED: dict[str, Callable[[], Task]] = {
    "SVR, diabetes": lambda: support_vectors("diabetes", is_regression=True),
    "SVC, breast cancer": lambda: support_vectors("breast_cancer", is_regression=False),
    "tree, digits": lambda: decision_tree("digits", is_regression=False),
    "SGD, breast cancer": lambda: gradient_descent("breast_cancer", is_regression=False),
    "network, digits": lambda: network("digits", 10),
    "network, diabetes": lambda: network("diabetes", 1),
}
# The defaults were chosen on these, and on other instances of bbob-mixint.
FOR_TUNING: dict[str, Callable[[], Task]] = {
    "SVC, wine": lambda: support_vectors("wine", is_regression=False),
    "tree, diabetes": lambda: decision_tree("diabetes", is_regression=True),
    "SGD, diabetes": lambda: gradient_descent("diabetes", is_regression=True),
    "neighbours, wine": lambda: nearest_neighbours("wine"),
    "network, breast cancer": lambda: network("breast_cancer", 2),
}
