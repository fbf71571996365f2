"""Every pair of features, under every method, on a problem whose answer is known by enumeration.

A call gives the right answer and a true message, or it is one of the `REFUSED`.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ceopt_jax as ce

FEATURES = (
    *("noise", "constraints", "conditional", "steps", "starts", "optima"),
    *("trials", "checkpoint", "maximize", "host"),
)
PAIRS = list(itertools.combinations(FEATURES, 2))
METHODS = {
    "default": {},
    "small budget": {"stop": ce.Stop(max_evals=200)},
    "classic": {"method": ce.Classic()},
    "grid": {"method": ce.Grid()},
    "local": {"method": ce.Local()},
}
REFUSED = {("local", "noise"): "stochastic", ("noise", "optima"): "would pass for optima"}
# For each n, the value at the best x, and that x. There are optima at n = 1 and at n = 4.
FLOORS = np.array([1.6, 0.9, 1.7, 0.8, 0.0, 0.7], np.float32)
CENTRES = np.array([-1.0, -1.0, -0.5, 0.5, 1.0, 1.0], np.float32)
LIMIT, NOISE, WITHOUT_EXTRA = 0.5, 0.01, 0.5


class Problem:
    """A bowl in x for each n, to which an optional variable adds its own."""

    def __init__(self, method, features):
        self.features, self.calls = features, []
        self.sign = -1 if "maximize" in features else 1
        self.unit = 0.25 if "steps" in features else 1
        is_grid = method == "grid"
        real = ce.Box(-2, 2, step=0.5 if is_grid else None)
        self.reals = np.linspace(-2, 2, 9 if is_grid else 81)
        self.space = {
            "n": ce.Box(0, 1.25, step=0.25) if "steps" in features else ce.Integer(0, 5),
            "x": real,
        }
        if "conditional" in features:
            self.space["extra"] = ce.Choice([None, real])

    def value(self, p, xp=np):
        n = xp.round(xp.asarray(p["n"] / self.unit)).astype(int)
        value = xp.asarray(FLOORS)[n] + (p["x"] - xp.asarray(CENTRES)[n]) ** 2
        if "extra" not in p:
            return value
        return value + (WITHOUT_EXTRA if p["extra"] is None else (p["extra"] + 1) ** 2)

    def is_feasible(self, p):
        return "constraints" not in self.features or p["x"] <= LIMIT + 1e-3

    def traced(self, p, key=None):
        noise = 0 if key is None else NOISE * jax.random.normal(key)
        return self.sign * self.value(p, jnp) + noise

    def on_host(self, p, seed=None):
        self.calls.append(tuple(p.values()))
        noise = 0 if seed is None else NOISE * np.random.default_rng(seed).normal()
        return self.sign * self.value(p) + noise

    def points(self):
        extras = [{}]
        if "conditional" in self.features:
            extras = [{"extra": extra} for extra in (None, *np.linspace(-2, 2, 9))]
        grid = itertools.product(self.unit * np.arange(6), self.reals, extras)
        return [{"n": n, "x": x} | extra for n, x, extra in grid]

    def least(self, points):
        return min(self.value(p) for p in points if self.is_feasible(p))

    def near(self, p, names):
        """The point, and those one small move away in one of the named variables."""
        moves = {"n": self.unit, "x": self.reals[1] - self.reals[0]}
        moves["extra"] = moves["x"]
        points = [
            p | {name: p[name] + side * moves[name]}
            for name in names
            for side in (-1, 1)
            if p.get(name) is not None
        ]
        return [p, *(q for q in points if 0 <= q["n"] <= 5.1 * self.unit and abs(q["x"]) <= 2)]

    def solve(self, options, path):
        features, is_on_host = self.features, "host" in self.features
        options = options | {
            "stochastic": "noise" in features,
            "trials": "trials" in features,
            "num_starts": 2 if "starts" in features else None,
            "num_optima": 5 if "optima" in features else None,
            "checkpoint": path if "checkpoint" in features else None,
        }
        if "constraints" in features:
            options["ineq"] = ce.on_host(constraint) if is_on_host else constraint
        call = ce.maximize if "maximize" in features else ce.minimize
        fun = ce.on_host(self.on_host) if is_on_host else self.traced
        if "checkpoint" in features:
            call(fun, self.space, callback=lambda _: True, **options)
        return call(fun, self.space, **options)


def constraint(p):
    return p["x"] - LIMIT


def plain(point):
    return jax.tree.map(float, point)


def rows(points, count):
    """The rows of `optima.x` or of `trials.x` as points. An inactive variable is NaN there."""
    for row in range(count):
        point = {name: np.asarray(points[name], float)[row] for name in ("n", "x")}
        if "extra" in points:
            extra = float(points["extra"][row])
            point["extra"] = None if np.isnan(extra) else extra
        yield point


def covering():
    """Cases that have every pair of features, and every feature under every method.

    As in a round-robin tournament, each round pairs off all features. The methods take the rounds.
    """
    *ring, fixed = FEATURES
    for turn, method in zip(range(len(ring)), itertools.cycle(METHODS)):
        seats = [fixed, *ring[turn:], *ring[:turn]]
        for pair in zip(seats[: len(seats) // 2], reversed(seats), strict=False):
            yield method, tuple(sorted(pair, key=FEATURES.index))


def cases():
    """A seeded sample is quick, the `covering` is slow, and CI leaves out the rest."""
    every, covered = list(itertools.product(METHODS, PAIRS)), set(covering())
    quick = set(np.random.default_rng(0).choice(len(every), 5, replace=False))
    for index, (method, pair) in enumerate(every):
        marks = [pytest.mark.slow] + [pytest.mark.exhaustive] * ((method, pair) not in covered)
        name = f"{method}: {' and '.join(pair)}"
        yield pytest.param(method, pair, marks=() if index in quick else marks, id=name)


def test_the_covering_has_every_pair_and_every_feature_under_every_method():
    assert sorted(pair for _, pair in covering()) == sorted(PAIRS)
    under = {(method, feature) for method, pair in covering() for feature in pair}
    assert under == set(itertools.product(METHODS, FEATURES))


@pytest.mark.parametrize(("method", "features"), list(cases()))
def test_a_pair_of_features_is_right_or_refused(method, features, tmp_path):
    problem, path = Problem(method, features), tmp_path / "search.npz"
    if causes := [cause for pair, cause in REFUSED.items() if set(pair) <= {method, *features}]:
        with pytest.raises(ValueError, match="|".join(causes)):
            problem.solve(METHODS[method], path)
        return
    result = problem.solve(METHODS[method], path)
    x, is_noisy = plain(result.x), "noise" in features
    slack = 0.05 if is_noisy or method == "small budget" else 2e-3

    assert result.success or method == "small budget" or is_noisy
    assert problem.is_feasible(x)
    assert problem.sign * result.fun == pytest.approx(
        problem.value(x), abs=3 * NOISE if is_noisy else 1e-5
    )
    rivals = problem.near(x, ("x", "extra")) if method == "local" else problem.points()
    # Without the model, 200 evaluations may end amid the run of the better option, with no success.
    is_cut_short = method == "small budget" and result.method == "Adaptive"
    if is_cut_short and "conditional" in features and not result.success:
        assert result.status == ce.Status.MAX_EVALS
        rivals = [p for p in rivals if p["extra"] is None]
    assert problem.value(x) <= problem.least(rivals) + slack
    assert len(result.starts.fun) == (2 if "starts" in features else 1)

    if "very point" in result.message:
        everything = {tuple(sorted(p.items(), key=str)) for p in problem.points()}
        assert result.nfev >= len(everything)
        assert is_noisy or result.nfev == len(everything)
        if "host" in features:
            assert len(set(problem.calls)) == len(everything)
        if "trials" in features:
            tried = rows(result.trials.x, len(result.trials))
            assert {tuple(sorted(p.items(), key=str)) for p in tried} == everything
    if "trials" in features and not is_noisy:
        assert len(result.trials) == result.nfev
        assert result.fun in np.asarray(result.trials.fun)
    if "optima" in features:
        count = np.count_nonzero(result.optima.count)
        assert count or not result.success
        assert not count or f"lists {count} of the 5" in result.message
        for row, fun in zip(rows(result.optima.x, count), result.optima.fun, strict=False):
            assert problem.is_feasible(row)
            assert problem.sign * fun == pytest.approx(problem.value(row), abs=slack)
            assert problem.value(row) <= problem.least(problem.near(row, row)) + slack
        if "found no other" in result.message:
            assert {round(p["n"] / problem.unit) for p in rows(result.optima.x, count)} >= {1, 4}
