"""A batch along the last axis gives what `jax.vmap` gives, whichever rules it goes by."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from ceopt_jax._objective._tracing._lanes import Lanes, Value

RNG = np.random.default_rng(0)
SHARED, LONG = RNG.normal(size=(5, 3)).astype("f4"), RNG.normal(size=(203, 3)).astype("f4")


def looped(x, shared):
    def step(carry, row):
        first, second, count = carry
        return (second, jnp.sin(first) + x * row, count + 1), first[count]

    return lax.scan(step, (shared[0], shared[1], 0), shared[:3], reverse=True)


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, change: (2 * change,))


def run(lanes, program, members, *shared):
    def outputs(members, *shared):
        inputs = [Value(members, True), *(Value(array, False) for array in shared)]
        return list(map(lanes.spread, lanes.evaluate(program, inputs)))

    return lanes.in_one_kernel(outputs, members, *shared)


FUNCTIONS = {
    "elementwise": lambda x, a: (jnp.where(x[0] > 0, jnp.exp(x) * a[0], jnp.cos(x) ** 3), x * x),
    "shapes": lambda x, a: jnp.concatenate([x[None] + a, jnp.stack([x, a[0]])]).T.reshape(7, 3)[
        ::2
    ],
    "unpacking": lambda x, a: (*x, *jnp.split(x, [1]), jnp.flip(x), jnp.pad(x, 2), jnp.tile(x, 2)),
    "reductions": lambda x, a: ((x[None] * a).sum(), (x[None] - a).max(axis=0), (x > 0).any()),
    "long reductions": lambda x, _: ((x[None] * LONG).sum(axis=0), (x[None] + LONG).min()),
    "empty reductions": lambda x, _: x[:0].sum(),
    "argmin": lambda x, a: (jnp.round(x[None] * a).argmin(axis=0), jnp.sqrt(x).argmin()),
    "products": lambda x, a: (
        a @ x,
        x @ x,
        jnp.einsum("ij,ik->jk", a * x[None], a),
        (LONG @ x) @ LONG,
    ),
    "batched products": lambda x, a: jnp.einsum("bi,ib->b", a * x[None], a.T),
    "a large product": lambda x, _: (LONG @ x)[:200].reshape(10, 20).T @ np.ones((10, 30), "f4"),
    "indices": lambda x, a: (a[x.argmax()], x[a[0].argmax()], x[np.array([2, 0])], x.at[1].set(0)),
    "a counted loop": looped,
    "an open loop": lambda x, _: lax.while_loop(lambda v: v < 9, lambda v: 2 * v, abs(x[0]) + 1),
    "a branch": lambda x, _: lax.cond(x[0] > 0, jnp.sin, jnp.negative, x),
    "libraries": lambda x, a: (jnp.sort(x), jnp.linalg.solve(a[:3] + 9 * np.eye(3, dtype="f4"), x)),
    "rules of derivatives": lambda x, _: (jax.nn.relu(x), doubled(x), jax.checkpoint(jnp.sin)(x)),
    "keys": lambda x, _: jax.random.normal(jax.random.key((100 * x[0]).astype(int)), (2,)),
    "complex numbers": lambda x, _: abs(jnp.exp(lax.complex(x, x[::-1])).sum()),
    "nothing of the member": lambda _, a: (a.sum(axis=0), 1.5),
}


@pytest.mark.parametrize("lanes", [Lanes(4, True), Lanes(1, True), Lanes(4, False)], ids=str)
@pytest.mark.parametrize("name", [pytest.param(name, marks=pytest.mark.core) for name in FUNCTIONS])
def test_it_agrees_with_vmap(name, lanes):
    fun, members = (
        FUNCTIONS[name],
        np.random.default_rng(1).normal(size=(lanes.count, 3)).astype("f4"),
    )
    program = jax.make_jaxpr(fun)(members[0], SHARED)
    found = jax.jit(lambda x, a: run(lanes, program, x, a))(members.T, SHARED)
    expected = jax.tree.leaves(jax.jit(jax.vmap(fun, (0, None)))(members, SHARED))
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.dtype == theirs.dtype
        np.testing.assert_allclose(np.moveaxis(ours, -1, 0), theirs, rtol=2e-5, atol=1e-4)


@pytest.mark.parametrize("is_cpu", [True, False])
def test_a_small_product_calls_no_library_and_moves_no_lanes(is_cpu):
    program = jax.make_jaxpr(lambda x: jnp.outer(x, x) @ (x + 1))(SHARED[0])
    text = str(jax.make_jaxpr(lambda x: run(Lanes(17, is_cpu), program, x))(np.ones((3, 17))))
    assert "dot_general" not in text
    assert "17]" in text and "[17," not in text
