"""Ask and tell."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import assert_near, assert_same

import ceopt_jax as ce

pytestmark = pytest.mark.usefixtures("sampling_only")

SPACE = {"a": ce.Box(-3, 3), "b": ce.Integer(-3, 3)}


def simulate(x):
    """Free of products, so that it rounds the same whether or not it is compiled."""
    b = x["b"].astype(x["a"].dtype)
    return ce.Evaluation(abs(x["a"] - 2) + abs(b - 1.2), ineq={"sum": x["a"] + b - 2})


@pytest.mark.parametrize(
    "num_starts",
    [pytest.param(None, marks=pytest.mark.core), pytest.param(3, marks=pytest.mark.slow)],
)
def test_by_hand_gives_the_result_of_minimize(method, num_starts):
    options = {
        "method": method,
        "num_starts": num_starts,
        "stop": ce.Stop(max_iter=300),
        "history": True,
    }
    optimizer, evaluate = ce.Optimizer(SPACE, **options), jax.jit(jax.vmap(simulate))
    state = optimizer.init(4)
    while not optimizer.done(state):
        points, state = optimizer.ask(state)
        state = optimizer.tell(state, evaluate(points))
    assert_same(
        optimizer.result(state), ce.minimize(simulate, SPACE, key=4, polish=False, **options)
    )


@pytest.mark.slow
def test_inside_a_while_loop_under_vmap(x64):
    optimizer = ce.Optimizer(SPACE, like=ce.Evaluation(0.0, ineq={"sum": 0.0}))

    def step(state):
        points, state = optimizer.ask(state)
        return optimizer.tell(state, jax.vmap(simulate)(points))

    def solve(key):
        return optimizer.result(
            lax.while_loop(lambda s: ~optimizer.done(s), step, optimizer.init(key))
        )

    batch = jax.jit(jax.vmap(solve))(jnp.arange(2))
    assert batch.success.all()
    assert_near(batch.fun, 1.2, 1e-5)


def test_wrong_values_are_refused():
    optimizer = ce.Optimizer(ce.Box(0, 1), method=ce.Classic())
    state = optimizer.init()
    assert optimizer.result(state).status == ce.Status.RUNNING
    with pytest.raises(ValueError, match=r"each of the 100 points, got shape \(7,\)"):
        optimizer.tell(state, np.zeros(7))
    state = optimizer.tell(state, list(range(100)))
    with pytest.raises(ValueError, match="expected constraints"):
        optimizer.tell(state, ce.Evaluation(np.zeros(100), ineq=np.zeros(100)))


def test_values_that_float32_would_flatten_get_a_warning():
    optimizer = ce.Optimizer(ce.Box(0, 1), method=ce.Classic())
    points, state = optimizer.ask(optimizer.init())
    with pytest.warns(UserWarning, match="cannot tell these values apart"):
        optimizer.tell(state, 1e9 + np.asarray(points, float))
