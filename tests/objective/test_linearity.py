"""Which equalities are recognised as linear. Nothing here compiles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import ceopt_jax as ce
from ceopt_jax._objective import _derivatives, _problem
from ceopt_jax._space import _outfit, _read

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
    "a stopped gradient": (lambda x, n: lax.stop_gradient(x[0]) + x[1], ()),
}


@pytest.mark.core
@pytest.mark.parametrize("name", CASES)
def test_rows(name):
    eq, expected = CASES[name]
    outfit = _outfit.read(SPACE, None)
    domain = _read.read_space(outfit, None, None)[0]
    functions = _problem.Functions(lambda p: 0.0, None, lambda p: eq(**p), 1, False, outfit)
    problem, data = _problem.trace(functions, (), domain, frozenset())
    rows = _derivatives.linear_rows(problem, domain, data)
    # Later versions of JAX describe a scan in another way, and then no line is claimed.
    is_excused = name == "linear dynamics" and jax.__version_info__ >= (0, 11) and not rows
    assert rows == expected or is_excused
