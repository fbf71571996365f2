"""A checkpoint refuses a problem that has changed, and resumes one that has not."""

import dataclasses
import functools
import itertools
import types

import numpy as np
import pytest

import ceopt_jax as ce

BOX = ce.Box(-5, 5, shape=2)


@pytest.fixture
def run(tmp_path):
    def run(fun, space=BOX, limit=4, method=ce.Classic(), **options):  # noqa: B008
        stop = ce.Stop(max_iter=limit)
        return ce.minimize(fun, space, method=method, stop=stop, checkpoint=run.path, **options)

    run.path = tmp_path / "run.npz"
    return run


def assert_refused(run, what, *args, **options):
    before = run.path.read_bytes()
    with pytest.raises(ValueError, match=f"another problem: its {what}"):
        run(*args, **options)
    assert run.path.read_bytes() == before


def slope(x):
    return -x.sum()


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [ce.on_host, lambda fun: fun], ids=["host", "traced"])
@pytest.mark.parametrize(("kind", "edited"), [("ineq", 2), ("ineq", 30), ("eq", 2)])
def test_an_edited_constraint(run, wrap, kind, edited):
    def limited(limit):
        return {kind: wrap(lambda x: x @ x / limit - 1)}

    run(wrap(slope), **limited(8))
    assert_refused(run, "objective or a constraint", wrap(slope), **limited(edited))
    assert run(wrap(slope), limit=5, **limited(8)).nit == 5


def test_a_traced_constraint_edited_only_at_the_answer(run):
    x = run(slope, ineq=lambda x: x @ x / 8 - 1).x

    def edited(y):
        return y @ y / 8 - 1 + 5 * (abs(y - x).max() < 1e-3).astype(y.dtype)

    assert_refused(run, "objective or a constraint", slope, ineq=edited)


@dataclasses.dataclass
class Settings:
    loss: float


@pytest.mark.parametrize(
    "option",
    [
        lambda v: {"loss": v},
        lambda v: ("name", {"deep": [np.array([v])]}),
        Settings,
        lambda v: types.SimpleNamespace(loss=v),
        lambda v: functools.partial(max, v),
        lambda v: lambda: v,
        lambda v: 1.7e9 + v,
    ],
)
def test_an_edited_option(run, option):
    fun = ce.on_host(lambda x: 0.0)
    run(fun, ce.Choice([option(v) for v in (3, 2, 5)]))
    assert_refused(run, "content of options", fun, ce.Choice([option(v) for v in (3, 2, 0)]))
    assert run(fun, ce.Choice([option(v) for v in (3, 2, 5)])).nfev == 3


def test_edited_64_bit_args(run):
    fun = ce.on_host(lambda x, t: slope(x))
    run(fun, args=1.7e9 + np.arange(3))
    assert_refused(run, "64-bit data in args", fun, args=1.7e9 + 2 * np.arange(3))


def noisy(level, centre=0):
    noise = np.random.default_rng(1)
    return lambda x: float(np.sum((x - centre) ** 2)) + level * noise.normal()


@pytest.mark.parametrize("level", [1e-9, 1e-3, 1])
def test_noise_while_x0_leads(run, level):
    fun = ce.on_host(noisy(level))
    assert [run(fun, x0=[0, 0], limit=limit).nit for limit in (1, 2, 3)] == [1, 2, 3]


def test_slight_noise_hides_no_edit(run):
    run(ce.on_host(noisy(1e-6)))
    assert_refused(run, "objective", ce.on_host(noisy(1e-6, centre=1)))


@pytest.mark.parametrize(("before", "after"), [(1, 0), (3, 1), (0, 2)])
def test_first_calls_that_fail(run, before, after):
    def failing(count):
        calls = itertools.count()

        def fun(x):
            if next(calls) < count:
                raise ConnectionError
            return slope(x)

        return ce.on_host(fun, catch=ConnectionError)

    first, second = run(failing(before)), run(failing(after), limit=6)
    assert (second.nit, second.fun <= first.fun) == (6, True)


@pytest.mark.parametrize("depth", [1, 3, 8])
def test_an_edited_choice_within_an_option(run, depth):
    def space(last):
        inner = ce.Choice(["l1", last])
        for _ in range(depth):
            inner = ce.Choice([None, {"penalty": inner}])
        return inner

    options = {"method": ce.Grid(), "limit": 100}
    fun = ce.on_host(lambda x: 0.0)
    run(fun, space("l2"), **options)
    assert_refused(run, "nested options", fun, space("elastic"), **options)
    assert run(fun, space("l2"), **options).nfev == depth + 2
