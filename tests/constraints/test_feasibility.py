"""Over random problems, a result is held to the user's own functions and to nothing of ours."""

import jax.numpy as jnp
import numpy as np
import pytest

import ceopt_jax as ce


def random_problem(seed, is_host, dtype):
    """The shapes are always the same, so that the search compiles once."""
    rng = np.random.default_rng(seed)
    size, decades = 10.0 ** rng.integers(-20, 21), 10.0 ** rng.integers(-25, 20)
    lower = size * rng.choice([-1, 0, 300], 2)
    is_wide = is_host or dtype is np.float64
    whole = int(rng.choice([-7, 0, 10**6, 10**11 if is_wide else 5 * 10**6]))
    gap = 30.0 if is_wide else 3e8
    bounds = {
        "real": (lower, lower + size * rng.uniform(0.5, 2, 2)),
        "log": (decades, decades * 1e6),
        "whole": (whole, whole + int(10 ** rng.uniform(0, 5.5))),
    }
    options = (1.7e9 + gap * rng.permutation(3)).tolist()
    space = {
        "real": ce.Box(*bounds["real"]),
        "log": ce.Box(*bounds["log"], log=True),
        "whole": ce.Integer(*bounds["whole"]),
        "pick": ce.Choice(options),
    }
    xp, kind = (np, float) if is_host else (jnp, dtype)
    gains, goal = 10.0 ** rng.integers(-9, 10, 2), rng.uniform(-0.2, 1.2, 5)
    args = (lower, size, decades, float(whole), float(bounds["whole"][1] - whole), gap, goal)
    args += (*gains.tolist(), rng.uniform(-1, 3))

    def unit(x, lower, size, decades, whole, span, gap):
        real, log, n, pick = (xp.asarray(x[name], kind) for name in space)
        rest = [xp.log10(log / decades) / 6, (n - whole) / span, (pick - 1.7e9) / gap / 2]
        return xp.concatenate([(real - lower) / size, xp.stack(rest)])

    def fun(x, *args):
        return args[7] * (1 + xp.sum((unit(x, *args[:6]) - args[6]) ** 2))

    def ineq(x, *args):
        return args[8] * (xp.sum(unit(x, *args[:6])) - args[9])

    return space, bounds, options, fun, ineq, args


@pytest.mark.slow
@pytest.mark.parametrize("is_host", [True, False], ids=["host", "traced"])
@pytest.mark.parametrize(
    ("method", "seeds"),
    [
        (ce.Classic(20, 0.2), range(8)),
        (ce.Adaptive(), range(12, 30)),
    ],
    ids=["classic", "adaptive"],
)
def test_a_result_is_true_of_the_users_functions(dtype, is_host, method, seeds):
    successes = 0
    for seed in seeds:
        space, bounds, options, fun, ineq, args = random_problem(seed, is_host, dtype)
        wrap, stop = ce.on_host if is_host else lambda fun: fun, ce.Stop(max_evals=2000)
        if isinstance(method, ce.Classic):  # whose tolerances are absolute
            stop = ce.Stop(max_evals=600, ftol=1e-2 * args[7], ctol=1e-4 * args[8])
        result = ce.minimize(
            wrap(fun), space, ineq=wrap(ineq), args=args, key=seed, method=method, stop=stop
        )
        x, rounding = result.x, 0 if is_host else 2000 * np.finfo(dtype).eps
        for name, (lower, upper) in bounds.items():
            value = np.asarray(x[name], float)
            assert np.all((lower <= value) & (value <= upper)), (seed, name)
        assert np.issubdtype(x["whole"].dtype, np.integer)
        assert x["pick"].item() in (options if is_host else np.array(options, dtype).tolist())
        violation = max(float(ineq(x, *args)), 0)
        np.testing.assert_allclose(result.fun, fun(x, *args), rtol=rounding, err_msg=str(seed))
        np.testing.assert_allclose(
            result.maxcv, violation, 0, rounding * args[8], err_msg=str(seed)
        )
        if result.success:
            assert violation <= 2e-3 * args[8], seed
            successes += 1
    assert successes
