"""Which equalities are recognised as linear. Nothing here compiles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import ceopt_jax as ce
from ceopt_jax._objective import _derivatives, _problem
from ceopt_jax._space import _parse, _read

SPACE = {"x": ce.Box(-1, 1, shape=4), "n": ce.Integer(0, 3)}
MATRIX = np.arange(8, dtype="float32").reshape(2, 4)


def rollout(step):
    return lambda x, n: lax.scan(lambda state, u: (step(state, u), None), 0 * x[0], x)[0]


CASES = {
    "sum": (lambda x, n: x.sum() - 1, (0,)),
    "product with a matrix": (lambda x, n: MATRIX @ x / 3 - 1, (0, 1)),
    "indexing": (lambda x, n: x[np.array([2, 0])] - x.at[1].add(2 * x[3])[:2], (0, 1)),
    "a mixed stack": (lambda x, n: jnp.array([x[0] ** 2, x[1] - x[2], x[0] * x[1]]), (1,)),
    "a mixed list": (lambda x, n: [jnp.sin(x[0]), jnp.diff(x).mean()], (1,)),
    "under jit": (lambda x, n: jax.jit(jnp.cumsum)(x)[-1], (0,)),
    "linear dynamics": (rollout(lambda state, u: 0.9 * state + u), (0,)),
    "bilinear dynamics": (rollout(lambda state, u: state * u + u), ()),
    "abs": (lambda x, n: abs(x).sum() - 1, ()),
    "a branch on x": (lambda x, n: jnp.where(x[0] > 0, x[1], x[2]), ()),
    "a quotient": (lambda x, n: 1 / x[0], ()),
    "an index from x": (lambda x, n: x[jnp.argmax(x)], ()),
    "an integer": (lambda x, n: [x[0] - n.astype(float), x[1]], (1,)),
    "through an integer": (lambda x, n: x.astype(int).astype(float).sum(), ()),
    "a product rounded to bfloat16": (
        lambda x, n: jnp.dot(MATRIX, x, preferred_element_type=jnp.bfloat16).astype(x.dtype),
        (),
    ),
    "a product at low precision": (lambda x, n: jnp.dot(MATRIX, x, precision="bfloat16"), ()),
    "a product at full precision": (lambda x, n: jnp.dot(MATRIX, x, precision="highest"), (0, 1)),
    "through float16": (lambda x, n: x.astype("float16").astype(x.dtype).sum(), ()),
    "a broadcast that transposes": (
        lambda x, n: lax.broadcast_in_dim(jnp.stack([x[:2], x[2:] ** 2]), (1, 2, 2), (2, 1)),
        (0, 2),
    ),
    "a broadcast that repeats": (
        lambda x, n: jnp.broadcast_to(jnp.stack([x[0] ** 2, x[1]]), (2, 2)),
        (1, 3),
    ),
    "a stopped gradient": (lambda x, n: lax.stop_gradient(x[0]) + x[1], ()),
}


@pytest.mark.core
@pytest.mark.parametrize("name", CASES)
def test_rows(name):
    if name == "a broadcast that transposes" and jax.__version_info__ < (0, 8):
        pytest.skip("this JAX has no such broadcast")
    eq, expected = CASES[name]
    spec = _parse.read(SPACE, None)
    domain = _read.read_space(spec, None, None)[0]
    functions = _problem.UserFunctions(lambda p: 0.0, None, lambda p: eq(**p), 1, False, spec)
    problem, data = _problem.trace(functions, (), domain, frozenset())
    rows = _derivatives.linear_rows(problem, domain, data)
    assert rows == expected
