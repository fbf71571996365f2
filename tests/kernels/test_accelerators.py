"""What differs on an accelerator, with its rounding emulated and its devices mocked."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from part_support import trace

import ceopt_jax as ce
from ceopt_jax._objective._tracing._footprint import bytes_per_point
from ceopt_jax._objective._tracing._jaxprs import equations
from ceopt_jax._space import _steps

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(3, 8)).astype("float32"), RNG.normal(size=3).astype("float32")
BOX = ce.Box(-3, 3, shape=8)


@pytest.fixture(params=[10, 7], ids=["tf32", "bfloat16"])
def rounded_products(request, monkeypatch):
    """A product of two matrices that names no precision keeps only so many bits of each."""
    primitive = lax.dot_general_p
    bind = primitive.bind

    def rounding(a, b, **params):
        if params["precision"] is None and min(jnp.ndim(a), jnp.ndim(b)) > 1:
            a, b = (lax.reduce_precision(operand, 8, request.param) for operand in (a, b))
        return bind(a, b, **params)

    monkeypatch.setattr(primitive, "bind", rounding, raising=False)
    points = RNG.normal(size=(4, 8)).astype("float32")
    assert abs(jax.vmap(lambda x: lax.dot(A, x))(points) - points @ A.T).max() > 1e-4
    return request.param


@pytest.mark.parametrize("is_joint", [False, True])
def test_fun_and_maxcv_hold_for_x_alone(rounded_products, is_joint):
    def fun(x):
        return jnp.sum(lax.dot(A, x) ** 2) + rounded_products  # a program for each emulation

    def eq(x):
        return lax.dot(A, x) - B

    joint = (lambda x: ce.Evaluation(fun(x), eq=eq(x))) if is_joint else fun
    options = {"method": ce.Classic(), "stop": ce.Stop(max_iter=20)}
    result = ce.minimize(joint, BOX, eq=None if is_joint else eq, **options)
    product = A.astype(float) @ np.asarray(result.x, float)
    np.testing.assert_allclose(result.fun, product @ product + rounded_products, atol=1e-5)
    np.testing.assert_allclose(result.maxcv, abs(product - B).max(), atol=3e-6)


@pytest.mark.core
def test_which_products_are_raised():
    def precisions(fun):
        found = equations(trace(fun, BOX)[0].jaxpr)
        return [eqn.params["precision"] for eqn in found if eqn.primitive.name == "dot_general"]

    def network(x):
        return (A @ x.reshape(8, 1).repeat(5, 1)).sum()

    highest, chosen = (lax.Precision.HIGHEST,) * 2, (lax.Precision.HIGH,) * 2
    assert precisions(network) == [None]
    assert precisions(lambda x: ce.Evaluation(0.0, jax.jit(network)(x))) == [highest]
    assert precisions(lambda x: ce.Evaluation(0.0, jnp.dot(A, x, precision="high"))) == [chosen]
    with jax.default_matmul_precision("high"):
        assert precisions(lambda x: ce.Evaluation(0.0, A @ x)) == [chosen]


@pytest.mark.parametrize(
    "branching",
    [
        lambda x, use: lax.cond(x[0] > 0, use, jnp.sum, x),
        lambda x, use: lax.switch(x[0].astype(int), [use, jnp.sum, jnp.max], x),
        lambda x, use: jax.jit(lambda x: lax.cond(x[0] > 0, use, jnp.sum, x))(x),
    ],
)
def test_the_memory_of_a_matrix_inside_a_branch(branching):
    """It is held to the batched program, in which each point has a copy of the matrix."""
    matrix = np.ones((2048, 2048), np.float32)

    def fun(x, matrix):
        return branching(x, lambda x: (matrix @ jnp.tile(x, 256)).sum())

    batched = jax.make_jaxpr(jax.vmap(fun, (0, None)))(np.ones((64, 8), np.float32), matrix)
    largest = max(4 * one.aval.size for eqn in equations(batched.jaxpr) for one in eqn.outvars)
    assert largest <= 64 * bytes_per_point(trace(fun, BOX, matrix)[0].jaxpr) <= 4 * 64 * 2**24


def test_a_branch_that_all_points_share_copies_nothing():
    def fun(x, matrix):
        return lax.cond(matrix[0, 0] > 0, lambda: (matrix @ jnp.tile(x, 256)).sum(), x.sum)

    assert bytes_per_point(trace(fun, BOX, np.ones((2048, 2048), np.float32))[0].jaxpr) < 2**16


@pytest.mark.parametrize(
    ("space", "options"),
    [
        pytest.param({"x": ce.Box(0, 1)}, {"devices": 2}, marks=pytest.mark.devices),
        ({"x": ce.Box(0, 1), "n": ce.Integer(1, 2, static=True)}, {}),
    ],
    ids=["devices", "static"],
)
def test_numpy_args_are_uploaded_once(monkeypatch, space, options):
    data, put, uploads, passed = np.ones(777, np.float32), jax.device_put, [], []

    def counting(tree, *args, **kwargs):
        leaves = jax.tree.leaves(tree)
        uploads.extend(leaf for leaf in leaves if isinstance(leaf, np.ndarray) and leaf.size == 777)
        return put(tree, *args, **kwargs)

    def watching(fun, jit=jax.jit, **settings):
        compiled = jit(fun, **settings)
        if "compiler_options" not in settings:
            return compiled

        def call(*args):
            passed.extend(leaf for leaf in jax.tree.leaves(args) if np.shape(leaf) == (777,))
            return compiled(*args)

        return Watched(compiled, call)

    monkeypatch.setattr(jax, "device_put", counting)
    monkeypatch.setattr(jax, "jit", watching)
    options = {name: jax.devices()[:count] for name, count in options.items()}
    ce.minimize(
        lambda x, data: x["x"] * data.sum(), space, args=data, method=ce.Classic(), **options
    )
    assert len(uploads) == 1 < len(passed)
    assert all(leaf is passed[0] for leaf in passed)


class Watched:
    def __init__(self, compiled, call):
        self._compiled, self._call = compiled, call

    def __call__(self, *args):
        return self._call(*args)

    def __getattr__(self, name):
        return getattr(self._compiled, name)


def test_float64_on_a_tpu(x64, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    for attempt in (
        lambda: ce.minimize(jnp.sum, BOX),
        jax.jit(lambda: ce.minimize(jnp.sum, BOX).x),
        lambda: ce.Optimizer(BOX),
    ):
        with pytest.raises(ValueError, match=r"TPU has no float64.*jax_enable_x64"):
            attempt()
    with jax.default_device("cpu"):
        ce.Optimizer(BOX)
    ce.Optimizer(ce.Box(0, jnp.ones(2, "float32")))


def _with_a_rule(x):
    product = jax.custom_jvp(lambda x: jnp.dot(A, x))
    product.defjvp(lambda xs, ts: (jnp.dot(A, xs[0]), jnp.dot(A, ts[0])))
    return product(x) - B


@pytest.mark.slow
@pytest.mark.parametrize("is_fit", [False, True])
@pytest.mark.parametrize("residuals", [_with_a_rule, lambda x: jnp.convolve(jnp.sin(x), B) - 1])
def test_rules_and_convolutions_of_vectors_keep_full_precision(residuals, is_fit):
    def solve():
        if is_fit:
            return ce.least_squares(residuals, BOX, method=ce.Local()).stderr
        return ce.minimize(lambda x: jnp.sum(residuals(x) ** 2), BOX).x

    lines = jax.jit(solve).trace().lower(lowering_platforms=("cuda",)).as_text().splitlines()
    products = [one for one in lines if "hlo.dot_general" in one or "hlo.convolution" in one]
    assert products and all("HIGHEST" in one for one in products)


def test_steps_stay_decimal_under_a_division_by_the_reciprocal(monkeypatch):
    bind = lax.div_p.bind

    def inexact(a, b, **params):
        return lax.mul(a, lax.optimization_barrier(bind(lax.full_like(b, 1), b, **params)))

    table, indices = np.float32([0, 1, 10, 0, 1000]), np.arange(10_000)
    with monkeypatch.context() as patch, jax.disable_jit():
        patch.setattr(lax.div_p, "bind", inexact, raising=False)
        assert (jnp.float32(indices) / 10 != np.float32(indices / 10)).any()
        found = _steps.values(table, jnp.float32(indices))
    np.testing.assert_array_equal(found, np.float32(indices / 10))
    np.testing.assert_array_equal(jax.jit(_steps.values)(table, np.float32(indices)), found)
