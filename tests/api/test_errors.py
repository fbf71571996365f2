"""Wrong input is refused, by name and cause, before anything compiles."""

import inspect
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ceopt_jax as ce

pytestmark = pytest.mark.core

BOX = ce.Box(0, 1, shape=3)
HALF = jnp.ones(2, jnp.bfloat16)


def call(fun=jnp.sum, space=BOX, **options):
    return ce.minimize(fun, space, **options)


CASES = [
    (lambda: ce.Box([0, 3], [1, 2]), ValueError, r"lower\[1\] = 3.0 is above upper\[1\] = 2.0"),
    (lambda: ce.Box([0, np.nan], 1), ValueError, r"lower\[1\] is nan"),
    (lambda: ce.Box(0, -np.inf), ValueError, "upper is -inf"),
    (lambda: ce.Box([0, 0], [1, 1, 1]), ValueError, r"shape \(2,\).*shape \(3,\)"),
    (lambda: ce.Box([0, 0], 1, shape=()), ValueError, r"do not fit in shape=\(\)"),
    (lambda: ce.Box("a", 1), TypeError, "lower: expected real numbers"),
    (lambda: ce.Box(0, 1, log=True), ValueError, "lower = 0.0 must be positive"),
    (lambda: ce.Integer(0.5, 3), ValueError, "lower = 0.5 is not a whole number"),
    (lambda: ce.Integer(0, np.inf), ValueError, "upper = inf is not a whole number"),
    (lambda: ce.Choice([]), ValueError, "one or more"),
    (lambda: ce.Choice("relu"), TypeError, "expected a list"),
    (lambda: ce.Box([[1], [1, 2]], 3), ValueError, "rectangular"),
    (lambda: call(space={}), ValueError, "at least one variable"),
    (lambda: call(space={"a": (0, 1)}), TypeError, r"space\['a'\].*ce.Box"),
    (lambda: call(space=([0, 0], [1, 1])), ValueError, r"ce.Box\(\[0, 0\], \[1, 1\]\)"),
    (lambda: call(space=np.array([[0, 1], [2, 3]])), ValueError, "list of tuples"),
    (lambda: call(space=(np.zeros(3), np.ones(3))), ValueError, r"write ce.Box\("),
    (lambda: call(space=(0, 1)), ValueError, r"ce.Box\(0, 1\)"),
    (lambda: call(space=ce.Box(0, HALF)), TypeError, "float32 or float64"),
    (lambda: call(space=ce.Integer(0, 10**17)), ValueError, "cannot resolve integers"),
    (lambda: call(x0=[0, 2, 0]), ValueError, r"x0\[1\] = 2.0 is outside the bounds \[0.0, 1.0\]"),
    (lambda: call(x0=[0, np.nan, 0]), ValueError, r"x0\[1\] = nan"),
    (lambda: call(x0=[0, 1]), ValueError, r"x0: expected shape \(3,\)"),
    (lambda: call(space={"a": BOX}, x0=[0, 0]), ValueError, "x0: expected .* structure"),
    (lambda: call(space=ce.Choice([1, 2]), x0=3), ValueError, "not among the options"),
    (lambda: call(sigma0=[1, 1, 0]), ValueError, r"sigma0\[2\]: expected a positive.*0.0"),
    (lambda: call(key=0.5), TypeError, "key: expected an int"),
    (lambda: call(num_starts=0), ValueError, "num_starts: .* at least 1"),
    (lambda: call(batch_size=1.5), ValueError, "batch_size"),
    (lambda: call(method="classic"), TypeError, r"method: expected ce.Adaptive\(\)"),
    (lambda: call(history="yes"), TypeError, "history"),
    (lambda: call(polish="lbfgs"), TypeError, "polish: expected"),
    (lambda: call(polish=True, stochastic=True), ValueError, "fit the noise"),
    (lambda: call(devices=2), TypeError, "devices: expected"),
    (lambda: call(devices=jax.devices()[:1] * 2), ValueError, "listed twice"),
    (lambda: call(ineq=[jnp.sum]), TypeError, "ineq: expected a function"),
    (
        lambda: call(num_starts=9, stop=ce.Stop(max_evals=8)),
        ValueError,
        "max_evals = 8 is too small",
    ),
    (lambda: call(stop=ce.Stop(atol=[1, 1])), ValueError, r"atol: expected shape \(3,\)"),
    (lambda: call(stop=ce.Stop(atol=[1, -1, 1])), ValueError, r"atol\[1\]"),
    (lambda: ce.maximize(jnp.sum, BOX, seed=1), TypeError, "maximize.*'seed'.*key="),
    (lambda: ce.minimize(jnp.sum, bounds=[(0, 1)]), TypeError, "'bounds'.*space="),
    (lambda: call(maxiter=9), TypeError, r"ce.Stop\(max_iter"),
    (lambda: call(sigma=1), TypeError, "Did you mean sigma0="),
    (lambda: ce.Optimizer(bounds=[(0, 1)]), TypeError, "Optimizer.*space="),
    (lambda: ce.Box(0, 1, size=3), TypeError, r"^Box\(\).*shape="),
    (lambda: ce.Integer(0, 1, dtype=int), TypeError, r"^Integer\(\).*It takes lower, upper"),
    (lambda: call(space=[1.0, 2.0]), ValueError, "pass it as x0="),
    (lambda: call(space=np.zeros(5)), ValueError, "starting point.*x0="),
    (lambda: call(space={"w": 1.0}), TypeError, "constant.*x0="),
    (lambda: call(lambda x: x - 1), ValueError, "residuals.*sum of squares"),
    (lambda: ce.on_host(abs, timeout=0), ValueError, "timeout: expected a positive"),
    (lambda: ce.Stop(max_iter=2.5), ValueError, "max_iter: expected a whole number"),
    (lambda: ce.Stop(ctol=-1), ValueError, "ctol: .* got -1"),
    (lambda: ce.Stop(max_time=0), ValueError, "max_time"),
    (lambda: ce.Classic(elite_fraction=1.5), ValueError, "elite_fraction"),
    (lambda: ce.Classic(alpha=0), ValueError, r"alpha: expected a number in \(0, 1\]"),
    (lambda: ce.Adaptive(covariance="dense"), ValueError, "covariance: expected one of"),
    (lambda: ce.Penalty(form="quad"), ValueError, "form: expected one of 'max', 'log'"),
    (lambda: ce.Penalty(initial=9, maximum=1), ValueError, "initial = 9.0 is above maximum"),
    (lambda: call(lambda x: x), ValueError, r"scalar, got an array of shape \(3,\)"),
    (lambda: call(lambda x: x[:2]), ValueError, "competing objectives, call ce.pareto"),
    (lambda: ce.least_squares(lambda a, k, c: a, BOX), TypeError, "x holds all parameters"),
    (lambda: call(lambda x, a: x[0], ineq=lambda x: x, args=(1,)), TypeError, "all of args"),
    (lambda: ce.least_squares(abs, BOX, sigma=1), TypeError, r"\(model - y\) / sigma"),
    (lambda: call(lambda x: None), TypeError, "got None"),
    (lambda: call(lambda x: jax.lax.complex(x[0], x[1])), TypeError, "complex"),
    (lambda: call(lambda x: (x[0], x[1])), TypeError, "ce.Evaluation"),
    (lambda: call(ineq=lambda x: x[0] <= 1), TypeError, "booleans"),
    (lambda: call(eq=lambda x: None), TypeError, "eq must return real numbers, got None"),
    (lambda: call(ce.on_host(np.sum), polish=True), TypeError, "cannot be differentiated"),
    (lambda: call(num_starts=10**9), ValueError, "num_starts is 1,000,000,000, above the limit"),
    (lambda: call(space=ce.Box(0, 1, shape=10**12)), ValueError, "variables is .* above the limit"),
    (lambda: call(method=ce.Classic(10**13)), ValueError, "GiB of memory.*num_samples"),
    (
        lambda: call(space=ce.Box(0, 1, shape=10**6), method=ce.Adaptive(covariance="full")),
        ValueError,
        "diagonal",
    ),
    (
        lambda: call(history=True, num_starts=1000, stop=ce.Stop(max_iter=1e9)),
        ValueError,
        "history of .* GiB.*max_iter",
    ),
]


@pytest.mark.parametrize(("attempt", "kind", "message"), CASES, ids=[case[2] for case in CASES])
def test_refused_before_compiling(dtype, compilations, attempt, kind, message):
    with pytest.raises(kind, match=message):
        attempt()
    assert not compilations


def _assigns(x):
    x[0] = 0


@pytest.mark.parametrize(
    "fun", [np.linalg.norm, lambda x: math.sin(x[0]), lambda x: 1 if x[0] > 0 else 0, _assigns]
)
def test_untraceable_functions_point_to_on_host(dtype, method, fun):
    with pytest.raises(TypeError, match=r"ce.on_host\(fun\)") as caught:
        call(fun, method=method)
    assert isinstance(caught.value.__cause__, TypeError)


def test_the_users_own_exception_is_untouched():
    with pytest.raises(ZeroDivisionError):
        call(lambda x: 1 / 0)


@pytest.mark.parametrize(
    "options",
    [
        {"progress": True},
        {"callback": print},
        {"checkpoint": "a.npz"},
        {"stop": ce.Stop(max_time=1)},
    ],
)
def test_host_features_are_refused_under_transformations(options):
    for transformed in (
        jax.jit(lambda _: call(**options).fun),
        jax.vmap(lambda key: call(key=key.astype(int), **options).fun),
        jax.grad(lambda weights: call(lambda x: weights @ x, **options).fun),
    ):
        with pytest.raises(ValueError, match="cannot be used under jit, vmap or grad"):
            transformed(jnp.ones(3))


def test_maximize_has_the_signature_of_minimize():
    assert inspect.signature(ce.maximize) == inspect.signature(ce.minimize)


def nested(depth):
    space = ce.Box(0, 1)
    for _ in range(depth):
        space = {"inner": [space]}
    return space


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: ce.Choice(range(10**9)),
        lambda: ce.Choice(range(10**30)),
        lambda: ce.minimize(abs, nested(5000)),
        lambda: ce.minimize(abs, ce.Box(0, 1), args=nested(5000)),
        lambda: ce.minimize(abs, ce.Box(0, 1), method=ce.Adaptive(num_samples=10**10)),
    ],
)
def test_an_absurd_size_is_refused_with_its_limit(attempt):
    with pytest.raises(ValueError, match=r"the limit of \d"):
        attempt()
