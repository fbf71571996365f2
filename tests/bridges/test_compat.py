"""`CEopt`: ports of the paper's four listings, and the MATLAB conventions behind them."""

import copy
import pickle
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import least_squares

import ceopt_jax as ce
from ceopt_jax.compat import CEopt

CONVERGED = (4, 5)
FAST = {"Verbose": False, "isVectorized": True}


def bowl(x):
    return (x[:, 0] - 1) ** 2 + (x[:, 1] + 2) ** 2


def solve(fun=bowl, nonlcon=None, **options):
    """Most tests share these sizes, and so one compiled program."""
    return CEopt(fun, [], [], [-6, -4], [2, 4], nonlcon, FAST | options)


def test_listing_of_the_two_wells(capsys):
    def F(x):
        return 1 - 0.8 * np.exp(-((x - 2) ** 2)) - 0.5 * np.exp(-((x + 2) ** 2))

    lb, ub = -5, 5
    Xopt, Fopt, ExitFlag, CEobj = CEopt(F, (ub + lb) / 2, (ub - lb) / 6, lb, ub)
    assert Xopt.dtype == np.float64
    assert Xopt == pytest.approx([2], abs=1e-2)
    assert Fopt == pytest.approx(0.1999999437, abs=1e-5)
    assert ExitFlag in CONVERGED

    header, *rows, ending = capsys.readouterr().out.splitlines()
    table = dict(zip(header.split(), np.loadtxt(rows).T, strict=True))
    np.testing.assert_array_equal(table["Fcount"], 100 * np.arange(1, CEobj.iter + 1))
    for name in ("Fbest", "Fmean", "ErrorS"):
        np.testing.assert_allclose(table[name], CEobj[name], rtol=1e-6)
    assert ending.startswith(f"ExitFlag {ExitFlag}. Converged")


def test_listing_of_the_peaks():
    def peaks(x):
        a, b = x[:, 0], x[:, 1]
        return (
            3 * (1 - a) ** 2 * jnp.exp(-(a**2) - (b + 1) ** 2)
            - 10 * (a / 5 - a**3 - b**5) * jnp.exp(-(a**2) - b**2)
            - jnp.exp(-((a + 1) ** 2) - b**2) / 3
        )

    lb, ub = np.array([[-3], [-3]]), np.array([[3], [3]])
    mu0 = lb + (ub - lb) * np.random.default_rng(0).random((2, 1))
    CEstr = SimpleNamespace()
    CEstr.isVectorized = 1
    CEstr.EliteFactor = 0.1
    CEstr.Nsamp = 50
    CEstr.MaxIter = 80
    CEstr.TolAbs = CEstr.TolRel = 1e-2
    CEstr.alpha, CEstr.beta, CEstr.q = 0.7, 0.8, 10
    Xopt, Fopt, ExitFlag, CEstr = CEopt(peaks, mu0, 5 * (ub - lb), lb, ub, [], CEstr)
    assert Xopt == pytest.approx([0.228279, -1.625535], abs=2e-2)
    assert Fopt == pytest.approx(-6.551133333, abs=1e-3)
    assert ExitFlag in CONVERGED
    assert CEstr.Fcount == 50 * CEstr.iter


@pytest.mark.slow
def test_listing_of_the_oscillator():
    time = np.linspace(0, 30, 50)

    def response(wn, ksi, y0, v0):
        step = expm(np.array([[0, 1], [-(wn**2), -2 * ksi * wn]]) * time[1])
        states = [np.array([y0, v0])]
        while len(states) < len(time):
            states.append(step @ states[-1])
        return np.array(states)[:, 0]

    truth = [1, 0.1, 2, 0.5]
    ydata = response(*truth) + 0.1 * np.random.default_rng(0).standard_normal(50)

    def misfit(x):
        Ns, _Nvars = x.shape
        J = np.zeros((Ns, 1))
        wn, ksi, y0, v0 = x[:, 0], x[:, 1], x[:, 2], x[:, 3]
        for n in range(Ns):
            J[n] = np.linalg.norm(ydata - response(wn[n], ksi[n], y0[n], v0[n])) / np.sqrt(50)
        return J

    lb, ub = [[0], [0], [-3], [-3]], [[2], [1], [3], [3]]
    CEstr = {"Nsamp": 50, "TolAbs": 1e-3, "TolRel": 1e-2}
    Xopt, Fopt, ExitFlag, _ = CEopt(misfit, [], [], lb, ub, [], CEstr)
    fit = least_squares(lambda x: ydata - response(*x), truth)
    assert Fopt == pytest.approx(np.sqrt(np.mean(fit.fun**2)), rel=0.05)
    assert Xopt == pytest.approx(fit.x, abs=0.15)
    assert ExitFlag in CONVERGED


def piecewise(x):
    F = np.zeros((len(x), 1))
    for i, (a, b) in enumerate(x):
        if a < -5:
            F[i] = (a + 5) ** 2 + abs(b)
        elif a < -3:
            F[i] = -2 * np.sin(a) + abs(b)
        elif a < 0:
            F[i] = a / 2 + 2 + abs(b)
        else:
            F[i] = 0.3 * np.sqrt(a) + 2.5 + abs(b)
    return F


def conics(x):
    a, b = x[:, 0], x[:, 1]
    return 2 * a**2 + b**2 - 3, (a + 1) ** 2 - (b / 2) ** 4


@pytest.mark.slow
def test_listing_of_the_nonsmooth_problem():
    CEstr = SimpleNamespace(isVectorized=1, TolCon=1e-6)
    Xopt, Fopt, _, CEstr = CEopt(piecewise, [], [], [-6, -4], [2, 4], conics, CEstr)
    G, H = conics(Xopt[None])
    assert max(G[0], abs(H[0])) <= 1e-6
    assert Fopt == pytest.approx(1.5, abs=1e-2)
    assert CEstr.isConstrained


def test_an_active_inequality_and_an_equality():
    def nonlcon(x):
        return x[:, 0] - 0.5, x[:, 1] + 1

    Xopt, Fopt, ExitFlag, _ = solve(nonlcon=nonlcon)
    assert Xopt == pytest.approx([0.5, -1], abs=2e-2)
    assert Fopt == pytest.approx(1.25, abs=2e-2)
    assert ExitFlag in CONVERGED


def test_no_convergence_is_reported_without_a_feasible_point(capsys):
    def nonlcon(x):
        return 1 + x[:, 0] ** 2, x[:, 1]

    _, _, ExitFlag, CEstr = solve(nonlcon=nonlcon, Verbose=True)
    assert ExitFlag == ce.Status.INFEASIBLE
    assert not CEstr.ConvergenceStatus
    assert CEstr.ErrorC[-1] == pytest.approx(1, abs=1e-2)
    printed = capsys.readouterr().out
    assert "ErrorC" in printed and "CEstr.TolCon" in printed


@pytest.mark.slow
@pytest.mark.parametrize("is_vectorized", [False, True])
def test_every_way_of_writing_constraints_gives_the_same_search(is_vectorized):
    def run(nonlcon, is_vectorized):
        return solve(nonlcon=nonlcon, isVectorized=is_vectorized, NonlconAlgorithm="AugLagMax")[0]

    expected = run(lambda x: (x - 0.5, None), True)
    assert expected == pytest.approx([0.5, -2], abs=2e-2)
    for nonlcon in (
        lambda x: (x - 0.5, []),
        lambda x: ([x[:, 0] - 0.5, x[:, 1] - 0.5], np.empty(0)),
        lambda x: [(x[:, :1] - 0.5, x[:, 1:] - 0.5), None],
    ):
        np.testing.assert_array_equal(run(nonlcon, is_vectorized), expected)


def test_defaults_are_the_authors():
    authors = {
        "Nsamp": 100,
        "EliteFactor": 0.05,
        "MaxIter": 200,
        "MaxStall": 50,
        "TolAbs": 1e-6,
        "TolRel": 1e-3,
        "TolCon": 1e-3,
        "TolFun": 1e-3,
        "alpha": 0.4,
        "beta": 0.4,
        "q": 10,
        "InitialPenalty": 10,
        "PenaltyFactor": 100,
    }
    CEstr = solve(Nsamp=[], TolFun=None)[3]
    assert {name: CEstr[name] for name in authors} == authors
    assert (CEstr.Nvars, CEstr.isConstrained) == (2, False)


def test_histories_follow_the_papers_update(x64, capsys):
    batches = []

    def recorded(x):
        batches.append(x.copy())
        values = bowl(x)
        x[:] = np.nan
        return values

    Xopt, Fopt, _, CEstr = solve(recorded, alpha=0.7, beta=0.8, q=5, EliteFactor=0.1)
    assert (CEstr.iter, CEstr.Fcount) == (len(batches), sum(map(len, batches)))
    mean, sigma, best, stall = np.array([-2, 0]), np.full(2, 8 / 12**0.5), batches[0][:1], 0
    np.testing.assert_array_equal(batches[0][0], mean)
    for row, batch in enumerate(batches):
        elite = batch[np.argsort(bowl(batch))[:10]]
        beta = 0.8 - 0.8 * (1 - 1 / (row + 1)) ** 5
        mean, old_sigma = 0.7 * elite.mean(axis=0) + 0.3 * mean, sigma
        sigma = beta * elite.std(axis=0) + (1 - beta) * sigma
        best, stall = (elite[:1], 0) if bowl(elite)[0] < bowl(best)[0] else (best, stall + 1)
        expected = {
            "xmean": mean,
            "xmedian": np.median(elite, axis=0),
            "xbest": best[0],
            "Fmean": bowl(elite).mean(),
            "Fmedian": np.median(bowl(elite)),
            "Fbest": bowl(best)[0],
            "sigma": sigma,
            "ErrorS": np.sqrt(np.mean(((sigma - old_sigma) / (1e-6 + 1e-3 * sigma)) ** 2)),
            "ErrorC": 0,
        }
        for name, value in expected.items():
            np.testing.assert_allclose(CEstr[name][row], value, rtol=1e-6, err_msg=name)
    assert (list(Xopt), Fopt, CEstr.stall) == (list(best[0]), bowl(best)[0], stall)
    assert not capsys.readouterr().out


@pytest.mark.parametrize(
    ("flag", "options", "holds"),
    [
        (1, {"MaxIter": 5}, lambda out: out.iter == 5),
        (2, {"MaxStall": 2}, lambda out: out.stall == 2),
        (3, {"MaxFcount": 550}, lambda out: out.Fcount == 500),
        (4, {"TolAbs": 0, "TolRel": 0}, lambda out: np.ptp(out.Fbest[-8:]) <= 1e-3),
        (5, {"TolAbs": [[1e-2], [1e-2]]}, lambda out: out.ErrorS[-1] <= 1 < out.ErrorS[-2]),
        (6, {"MinFval": 1e-4}, lambda out: out.Fbest[-1] <= 1e-4 < out.Fbest[-2]),
    ],
)
def test_exit_flags(flag, options, holds):
    _, _, ExitFlag, CEstr = solve(**options)
    assert ExitFlag == flag
    assert CEstr.ConvergenceStatus == (flag >= 4)
    assert holds(CEstr)


def test_a_returned_struct_goes_in_again_unchanged():
    Xopt, _, _, first = solve()
    before = copy.deepcopy(first)
    np.testing.assert_array_equal(CEopt(bowl, None, None, [-6, -4], [2, 4], None, first)[0], Xopt)
    np.testing.assert_equal(first, before)

    first = pickle.loads(pickle.dumps(first))
    first.Seed = 1
    assert (CEopt(bowl, [], [], [-6, -4], [2, 4], [], first)[0] != Xopt).all()
    assert CEopt(piecewise, [], [], [-6, -4], [2, 4], conics, first)[3].isConstrained


@pytest.mark.slow
def test_options_that_the_original_runs(capsys):
    assert (solve(beta=1.5)[3].sigma > 0).all()
    assert solve(isConstrained=True)[0] == pytest.approx([1, -2], abs=2e-2)
    assert not solve(EliteFactor=1)[3].ConvergenceStatus  # nothing selects, so nothing converges
    _, _, ExitFlag, CEstr = solve(MaxFcount=30, Verbose=2)
    assert (ExitFlag, CEstr.Fcount) == (3, 30)
    assert "Fbest" in capsys.readouterr().out
    limited = solve(nonlcon=lambda x: (x - 0.5, None), isConstrained=False)
    assert limited[0] == pytest.approx([0.5, -2], abs=2e-2)


def test_open_and_fixed_variables():
    assert CEopt(bowl, [[0, 0]], 2, [], [], [], FAST)[0] == pytest.approx([1, -2], abs=2e-2)
    Xopt = CEopt(bowl, [], [], [-6, 0.1], [2, 0.1], [], FAST)[0]
    assert list(Xopt) == [pytest.approx(1, abs=2e-2), 0.1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"Nsamples": 50}, "no field 'Nsamples'. Did you mean 'Nsamp'"),
        ({"TOLFUN": []}, "Did you mean 'TolFun'"),
        ({"Nsamp": 1}, "CEstr.Nsamp"),
        ({"EliteFactor": 2}, "CEstr.EliteFactor"),
        ({"TolCon": -1}, "CEstr.TolCon"),
        ({"PenaltyFactor": 0.5}, "CEstr.PenaltyFactor"),
        ({"MaxIter": np.inf}, "CEstr.MaxIter"),
        ({"Verbose": "off"}, "CEstr.Verbose"),
        ({"NonlconAlgorithm": "sqp"}, "'AugLagLog' or 'AugLagMax'"),
        ({"Nvars": 3}, "CEstr.Nvars"),
        ({"fun": lambda x: x[0]}, r"Variable i is x\[:, i\]"),
        ({"nonlcon": lambda x: (x.T, [])}, "a row for each of the 100 points"),
        ({"nonlcon": lambda x: x[:, 0]}, r"a pair \(G, H\)"),
        ({"fun": lambda x: None}, "fun: expected real numbers"),
    ],
)
def test_bad_options_and_functions_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(**options)


@pytest.mark.parametrize(
    ("vectors", "message"),
    [
        (([], [], [], []), "number of variables"),
        (([0, 0], [], [-1] * 3, [1] * 3), "xmean0: expected 3 entries"),
        (([], [], -np.ones((2, 2)), 1), "lb: expected a row or a column"),
        (([0, 7], [], -1, 1), r"xmean0\[1\]"),
    ],
)
def test_bad_vectors_are_named(vectors, message):
    with pytest.raises(ValueError, match=message):
        CEopt(bowl, *vectors)
