"""Variables inside the options of a `Choice`."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_near

import ceopt_jax as ce
from ceopt_jax._space import _finite, _parse, _read

CLASSIC = {"method": ce.Classic(), "stop": ce.Stop(max_iter=25)}
KERNEL = ce.Choice(["linear", {"degree": ce.Integer(2, 4)}])
FINITE = {
    "model": ce.Choice(
        [
            {"name": "a"},
            {"name": "b", "penalty": ce.Choice(["l1", "l2"])},
            {"name": "c", "kernel": KERNEL, "rate": ce.Choice([0.1, 0.2])},
        ]
    ),
    "depth": ce.Choice([None, ce.Integer(2, 4)]),
}
MODELS = [
    {"name": "a"},
    *({"name": "b", "penalty": penalty} for penalty in ("l1", "l2")),
    *(
        {"kernel": kernel, "name": "c", "rate": rate}
        for kernel in ("linear", *({"degree": degree} for degree in (2, 3, 4)))
        for rate in (0.1, 0.2)
    ),
]
ALL = [{"depth": depth, "model": model} for depth in (None, 2, 3, 4) for model in MODELS]
BEST = {"depth": 3, "model": {"kernel": {"degree": 4}, "name": "c", "rate": 0.2}}


def cost(x):
    model = x["model"]
    kernel = model.get("kernel", "linear")
    gain = model.get("rate", 0) + (0 if kernel == "linear" else kernel["degree"])
    return (2 if x["depth"] is None else abs(x["depth"] - 3)) - gain


def domain_of(space, x0=None):
    spec = _parse.read(space, x0)
    return spec, _read.read_space(spec, x0, None)[0]


def configurations(spec, domain, points):
    rows = domain.layout.unflatten(np.asarray(points).T, domain.options)
    return [
        spec.combine(jax.tree.map(lambda leaf, i=i: leaf[i], rows), is_plain=True)
        for i in range(points.shape[1])
    ]


@pytest.mark.parametrize(
    "options",
    [CLASSIC, {}, pytest.param({"stop": ce.Stop(max_evals=60)}, marks=pytest.mark.slow)],
    ids=["classic", "default", "small budget"],
)
def test_a_host_function_gets_each_configuration_at_most_once(options):
    seen = []
    result = ce.minimize(
        ce.on_host(lambda x: seen.append(x) or cost(x)), FINITE, trials=True, **options
    )
    assert all(x in ALL for x in seen)
    assert len(seen) == len(set(map(repr, seen))) == result.nfev == len(result.trials)
    assert (result.x, result.fun) == (BEST, -4.2)
    if not options:
        assert (result.status, len(seen)) == (ce.Status.EXHAUSTED, len(ALL))

    table = result.trials.to_pandas()
    for name, read in {
        "depth": lambda x: x["depth"],
        "model.name": lambda x: x["model"]["name"],
        "model.penalty": lambda x: x["model"].get("penalty"),
        "model.rate": lambda x: x["model"].get("rate"),
        "model.kernel": lambda x: "linear" if x["model"].get("kernel") == "linear" else None,
    }.items():
        column = table[name].astype(object).where(table[name].notna(), None)
        assert column.tolist() == list(map(read, seen)), name


def test_a_traced_function_with_a_constraint(dtype):
    traces = []
    space = ce.Choice([("line", ce.Box(-1, 1)), ("bowl", ce.Box(-3, 3, shape=2)), ("none",)])

    def fun(x):
        traces.append(x[0])
        return {"line": jnp.sum, "bowl": lambda v: jnp.sum((v - 2) ** 2) - 9}[x[0]](x[1])

    def either(x):
        return 0.0 if x == ("none",) else fun(x)

    result = ce.minimize(
        either, space, ineq=lambda x: jnp.sum(x[1]) - 2 if x[1:] else -1.0, method=ce.Classic()
    )
    assert (result.x[0], sorted(traces)) == ("bowl", ["bowl", "line"])
    assert_near(result.fun, -7, 0.1)
    assert_near(result.fun, fun(result.x), 1e-5)
    ce.Optimizer(space, x0=result.mean, sigma0=result.sigma)


def test_an_optimizer_asks_for_filled_options():
    optimizer = ce.Optimizer(FINITE, x0=ALL[-1], **CLASSIC)
    state, asked = optimizer.init(), []
    while not optimizer.done(state):
        xs, state = optimizer.ask(state)
        rows = [dict(zip(xs, row, strict=True)) for row in zip(*xs.values(), strict=True)]
        asked += rows
        state = optimizer.tell(state, list(map(cost, rows)))
    assert asked[0] == ALL[-1]
    assert all(x in ALL for x in asked)
    assert_near(optimizer.result(state).fun, -4.2, 1e-6)


def test_each_configuration_can_be_x0():
    for x0 in ALL:
        spec, domain = domain_of(FINITE, x0)
        assert configurations(spec, domain, domain.first[:, None]) == [x0]


def test_initial_points_and_a_checkpoint(tmp_path):
    seen, given = [], [ALL[5], {"model": {"name": "b"}}]

    def run(space, limit):
        fun, stop = ce.on_host(lambda x: seen.append(x) or cost(x)), ce.Stop(max_iter=limit)
        options = {"method": ce.Classic(), "checkpoint": tmp_path / "run.npz", "trials": True}
        return ce.minimize(fun, space, initial_points=given, stop=stop, **options)

    run(FINITE, 1)
    assert (seen[0], run(FINITE, 25).x) == (ALL[5], BEST)
    with pytest.raises(ValueError, match="another problem"):
        run(FINITE | {"depth": ce.Choice([7, ce.Integer(2, 4)])}, 25)


@pytest.mark.core
def test_canonical_points_are_equal_exactly_where_their_configurations_are():
    spec, domain = domain_of(FINITE, BEST)
    wholes = [range(int(a), int(b) + 1) for a, b in zip(domain.low, domain.high, strict=True)]
    axes = [*wholes, *map(range, domain.layout.option_counts)]
    points = np.array(list(itertools.product(*axes)), np.float32).T
    canonical, is_active = jax.jit(lambda d, p: (d.canonical(p), d.is_active(p)))(domain, points)
    before = configurations(spec, domain, points)
    assert configurations(spec, domain, canonical) == before
    assert len(np.unique(canonical, axis=1).T) == len(ALL)
    for row, axis in enumerate(axes):  # an entry is active if changing it changes the configuration
        moved = points.copy()
        moved[row] = (moved[row] - axis[0] + 1) % len(axis) + axis[0]
        changes = [a != b for a, b in zip(before, configurations(spec, domain, moved), strict=True)]
        assert is_active[row].tolist() == changes


@pytest.mark.parametrize(
    ("space", "count"),
    [
        (FINITE, len(ALL)),
        ([ce.Choice(["a", "b"]), ce.Integer(-1, 1, shape=2), ce.Box(3, 3)], 18),
        (ce.Choice([ce.Choice([1, 2]), ce.Choice([None, ce.Choice(["a", "b", "c"])])]), 6),
        (ce.Choice([ce.Box(0, 1, step=0.5), "auto"]), 4),
    ],
)
def test_a_finite_space_numbers_each_configuration_once(space, count):
    spec, domain = domain_of(space)
    assert _finite.count(domain) == count

    @jax.jit
    def there_and_back(domain):
        points = _finite.points_at(domain, jnp.arange(count, dtype=jnp.int32))
        return points, jax.vmap(_finite.index_of, (None, 1))(domain, points), _finite.size(domain)

    points, indices, size = there_and_back(domain)
    assert len(set(map(repr, configurations(spec, domain, points)))) == size == count
    assert indices.tolist() == list(range(count))


def test_a_real_variable_makes_a_space_infinite():
    assert _finite.count(domain_of(ce.Choice([None, ce.Box(0, 1)]))[1]) == np.inf


def test_the_trials_can_be_plotted():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    result = ce.minimize(ce.on_host(cost), FINITE, trials=True, **CLASSIC)
    axes = ce.plot.trials(result)
    pyplot.close("all")
    assert len(axes) == 1 + len(jax.tree.leaves(result.trials.x)) == 7


def test_refusals():
    for attempt in (
        jax.jit(lambda: ce.minimize(cost, FINITE).fun),
        jax.jit(lambda: (optimizer := ce.Optimizer(FINITE, **CLASSIC)).ask(optimizer.init())),
    ):
        with pytest.raises(TypeError, match=r"space\['depth'\] has variables inside its options"):
            attempt()
    with pytest.raises(ValueError, match=r"x0\['depth'\] = 9 fits none"):
        ce.Optimizer(FINITE, x0={"depth": 9})
    with pytest.raises(TypeError, match=r"space\['f'\].*inside a partial"):
        ce.Optimizer({"f": ce.Choice([abs, functools.partial(max, ce.Box(0, 1))])})
