"""What the tuners minimise. Every task is deterministic, and small enough to repeat often."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import cocoex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import sklearn
from jax import Array, lax
from sklearn import datasets, exceptions, kernel_ridge, linear_model, neighbors, svm, tree
from sklearn.preprocessing import scale

import ceopt_jax as ce

warnings.filterwarnings("ignore", "(?i).*(ill-conditioned|singular matrix)")
warnings.simplefilter("ignore", exceptions.ConvergenceWarning)  # a poor setting, and no more

Settings = dict[str, Any]
_WIDEST, _STEPS, _BATCH = 32, 10, 32  # the steps of an epoch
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
    name, _, column = name.partition(":")  # a column of the inputs to predict from the others
    inputs, targets = getattr(datasets, f"load_{name}")(return_X_y=True)
    if column:
        targets = 150 + 75 * scale(inputs[:, int(column)])
        inputs = np.delete(inputs, int(column), axis=1)
    inputs = scale(inputs)
    order = np.random.default_rng(0).permutation(len(targets))[:800]
    return [(inputs[part], targets[part]) for part in np.array_split(order, 2)]


def _fitted(data: str, space: Settings, build: Callable[..., Any], score: Any) -> Task:
    def loss(settings: Settings) -> float:
        training, (inputs, targets) = _split(data)
        with sklearn.config_context(assume_finite=True, skip_parameter_validation=True):
            return float(score(build(**settings).fit(*training), inputs, targets))

    return Task(space, loss)


def _squared_error(model: Any, inputs: np.ndarray, targets: np.ndarray) -> float:
    return np.mean((model.predict(inputs) - targets) ** 2)


def _hinge(model: Any, inputs: np.ndarray, targets: np.ndarray) -> float:
    scores = model.decision_function(inputs)
    if scores.ndim == 1:
        margins = (2 * targets - 1) * scores
    else:
        is_right = targets[:, None] == model.classes_
        margins = scores[is_right] - np.where(is_right, -np.inf, scores).max(axis=1)
    return np.mean(np.maximum(1 - margins, 0))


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
        "weights": ce.Choice(["uniform", "distance"]),
        "p": ce.Box(1, 4),
        "leaf_size": ce.Integer(5, 50),  # which changes no prediction
    }
    return _fitted(data, space, neighbors.KNeighborsRegressor, _squared_error)


def ridge(data: str) -> Task:
    space = {
        "alpha": ce.Box(1e-6, 1e3, log=True),
        "gamma": ce.Box(1e-5, 10, log=True),
        "kernel": ce.Choice(["rbf", "poly", "laplacian"]),
        "coef0": ce.Box(0, 3),
        "degree": ce.Integer(1, 4),
    }
    return _fitted(data, space, kernel_ridge.KernelRidge, _squared_error)


NETWORK_SPACE = {
    "learning_rate": ce.Box(1e-4, 1.0, log=True),
    "weight_decay": ce.Box(1e-5, 1.0, log=True),
    "init_scale": ce.Box(0.01, 10.0, log=True),
    "momentum": ce.Box(0.0, 0.99),
    "width": ce.Integer(4, _WIDEST),
    "activation": ce.Choice(range(len(_ACTIVATIONS))),
}


def _patches(images: np.ndarray) -> np.ndarray:
    windows = np.lib.stride_tricks.sliding_window_view(images.reshape(-1, 8, 8), (4, 4), (1, 2))
    return windows[:, ::2, ::2].reshape(len(images), -1, 16)


@functools.cache
def training_run(data: str, outputs: int, is_convolutional: bool = False) -> Callable[..., Array]:
    """One hidden layer, trained by AdamW. With one output it is a regression.

    A convolutional layer takes images of 8 by 8, through a kernel of 4 by 4 with a stride of 2.
    """
    training, validation = _split(data)
    if is_convolutional:
        training, validation = ((_patches(images), labels) for images, labels in _split(data))
    rng, size = np.random.default_rng(0), training[0].shape[-1]
    hidden_size = _WIDEST * training[0][0].size // size
    first = rng.normal(size=(size, _WIDEST)) / size**0.5
    second = rng.normal(size=(hidden_size, outputs)) / hidden_size**0.5

    def held_out_loss(settings: Settings, epochs: int, every_epoch: bool = False) -> Array:
        rows = np.random.default_rng(1).integers(0, len(training[1]), (epochs, _STEPS, _BATCH))

        def loss(weights: Any, inputs: Array, targets: Array) -> Array:
            hidden = lax.switch(
                settings["activation"], _ACTIVATIONS, inputs @ weights[0] + weights[1]
            )
            hidden = jnp.where(jnp.arange(_WIDEST) < settings["width"], hidden, 0)
            scores = hidden.reshape(len(inputs), -1) @ weights[2]
            if outputs == 1:
                return jnp.mean((scores[:, 0] - (targets - 150) / 75) ** 2)
            return optax.softmax_cross_entropy_with_integer_labels(scores, targets).mean()

        rate = optax.cosine_decay_schedule(settings["learning_rate"], epochs * _STEPS)
        optimiser = optax.adamw(rate, settings["momentum"], weight_decay=settings["weight_decay"])

        def step(carry: Any, batch: Any) -> tuple[Any, None]:
            weights, state = carry
            updates, state = optimiser.update(jax.grad(loss)(weights, *batch), state, weights)
            return (optax.apply_updates(weights, updates), state), None

        def epoch(carry: Any, batches: Any) -> tuple[Any, Array | None]:
            carry = lax.scan(step, carry, batches)[0]
            return carry, loss(carry[0], *validation) if every_epoch else None

        gain = settings["init_scale"]
        weights = [gain * first, jnp.zeros(_WIDEST), gain * second]
        batches = [part[rows] for part in training]
        (weights, _), curve = lax.scan(epoch, (weights, optimiser.init(weights)), batches)
        losses = curve if every_epoch else loss(weights, *validation)
        return jnp.nan_to_num(losses, nan=jnp.inf, posinf=jnp.inf)

    return jax.jit(held_out_loss, static_argnums=(1, 2))


def network(data: str, outputs: int) -> Task:
    train = training_run(data, outputs)
    return Task(NETWORK_SPACE, lambda settings: train(settings, 10), is_traceable=True)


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
    "network, breast cancer": lambda: network("breast_cancer", 2),
    "SVR, alcohol in wine": lambda: support_vectors("wine:0", is_regression=True),
    "SVR, petals of iris": lambda: support_vectors("iris:3", is_regression=True),
    "tree, colour of wine": lambda: decision_tree("wine:9", is_regression=True),
    "tree, breast cancer": lambda: decision_tree("breast_cancer", is_regression=False),
    "tree, a radius in breast cancer": lambda: decision_tree(
        "breast_cancer:10", is_regression=True
    ),
    "neighbours, colour of wine": lambda: nearest_neighbours("wine:9"),
    "ridge, alcohol in wine": lambda: ridge("wine:0"),
    "network, wine": lambda: network("wine", 3),
    "network, colour of wine": lambda: network("wine:9", 1),
}
