"""Wide searches, and the choice of a width."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_near, assert_same, bowl, disc, rastrigin, solve

import ceopt_jax as ce
from ceopt_jax._kernels import _platform
from ceopt_jax._runtime import _driver

BOX = ce.Box(-5, 5, shape=2)

pytestmark = pytest.mark.usefixtures("sampling_only")


@pytest.mark.slow
def test_width_buys_fewer_iterations(dtype):
    options = {"centre": (3, 4), "under": "disc"}
    wide = solve("bowl", width=256, **options)
    assert wide.success
    assert_near(wide.x, (0.6, 0.8), 5e-3)
    assert_near(wide.multipliers["ineq"], (4, 0), 0.05)
    assert wide.nfev == 256 * wide.nit
    few, many = (
        sum(solve("bowl", width=width, key=key, **options).nit for key in range(3))
        for width in (256, None)
    )
    assert 2 * few < many
    assert wide.starts.x.shape == (1, 2)


@pytest.mark.slow
def test_a_wide_search_ends_on_a_target_and_keeps_to_a_budget():
    options = {"under": "disc", "centre": (0.1, 0.2), "width": 256}
    reached = solve("rastrigin", stop=ce.Stop(target=1e-3), **options)
    assert (reached.status, reached.nit < 60) == (ce.Status.TARGET_REACHED, True)
    assert solve("rastrigin", stop=ce.Stop(max_evals=1000), **options).nfev == 768


@pytest.mark.slow
def test_the_best_point_of_any_start_is_returned_and_recorded():
    options = {"stop": ce.Stop(max_iter=11), "history": True, "trials": True}
    result = ce.minimize(rastrigin, BOX, width=200, num_starts=2, **options)
    seen = result.trials.to_pandas()
    by_start = seen.groupby(["start", "iteration"])["fun"].min().unstack().to_numpy()
    np.testing.assert_array_equal(
        result.starts.history.fun_best, np.minimum.accumulate(by_start, 1)
    )
    assert (result.fun, result.nfev) == (seen["fun"].min(), 2200)


@pytest.mark.slow
def test_a_wide_search_resumes_and_keeps_its_width(tmp_path):
    options = {"under": "disc", "checkpoint": tmp_path / "run.npz"}
    solve("rastrigin", width=256, callback=lambda so_far: so_far.nit > 5, **options)
    assert_same(solve("rastrigin", **options), solve("rastrigin", under="disc", width=256))
    with pytest.raises(ValueError, match="its width differs"):
        solve("rastrigin", width=128, **options)


@pytest.mark.slow
@pytest.mark.devices
def test_devices_share_the_evaluations_and_find_the_same(tmp_path):
    def run(max_iter, **options):
        stop = ce.Stop(max_iter=max_iter)
        return ce.minimize(rastrigin, BOX, width=256, stop=stop, polish=None, **options)

    # Three devices do not divide the 256 samples or the 16 runs.
    spread = {"devices": jax.devices()[:3], "checkpoint": tmp_path / "run.npz"}
    run(6, **spread)
    shared, alone = run(14, **spread), run(14)
    assert min(shared.nfev, alone.nfev) > 14 * 256  # with their local searches
    assert_near(shared.nfev, alone.nfev, 20)
    assert_near(shared.x, alone.x, 1e-3)


@pytest.mark.devices
def test_devices_exchange_once_for_each_batch():
    def run(centre):
        options = {"ineq": disc, "width": 256, "devices": jax.devices()}
        return ce.minimize(bowl, BOX, args=(centre,), **options).x

    text = jax.export.export(jax.jit(run), platforms=["cuda"])(jnp.ones(2)).mlir_module()
    assert text.count("stablehlo.all_gather") == 2  # the population, and the proposals
    assert "all_reduce" not in text


@pytest.mark.slow
def test_an_optimizer_asks_for_its_width(method):
    optimizer = ce.Optimizer(BOX, width=256, method=method)
    points, state = optimizer.ask(optimizer.init())
    assert len(np.unique(points, axis=0)) == 256
    values = jnp.sum(points**2, axis=1)
    assert optimizer.result(optimizer.tell(state, values)).fun == values.min()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"width": 1}, "width: expected a whole number"),
        ({"width": 10, "num_starts": 8}, "fewer than 2 points"),
        ({"width": 64, "method": ce.Classic(50)}, "Leave one of them out"),
        ({"width": 64, "stop": ce.Stop(max_evals=50)}, "too small for one iteration"),
        ({"width": 10**12}, "above the limit"),
    ],
)
def test_a_wrong_width_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        solve("bowl", **options)


@pytest.fixture
def planned(monkeypatch):
    """The plan of an eager call on a platform, which is not run."""
    monkeypatch.setattr(_driver.Driver, "run", lambda driver: driver._plan)
    monkeypatch.setattr(_platform, "memory", lambda *device: 2**30)

    def plan(platform, fun=rastrigin, **options):
        monkeypatch.setattr(jax, "default_backend", lambda: platform)
        return ce.minimize(fun, BOX, **options)

    return plan


@pytest.mark.parametrize("platform", ["gpu", "tpu"])
def test_the_default_width_of_an_accelerator(planned, platform):
    def heavy(x):
        return jnp.sum(jnp.sin(x[0] * jnp.arange(2.0**20)))

    def data_only(x, data):
        return x[0] * jnp.sum(jnp.sin(data))

    plan = planned(platform)
    assert (plan.width, plan.limits.status) == (4096, ce.Status.MAX_ITER)
    assert planned(platform, num_starts=8).width == 512
    assert planned(platform, stop=ce.Stop(max_evals=100_000)).width == 256
    assert planned(platform, stop=ce.Stop(max_evals=2000)).width == 8
    assert planned(platform, heavy).width == 32
    assert planned(platform, heavy, batch_size=16).width == 4096
    assert planned(platform, data_only, args=np.ones(2**20)).width == 4096
    assert planned(platform, ce.on_host(np.sum)).width == 8
    assert planned(platform, method=ce.Classic()).width == 100
    assert planned(platform, method=ce.Adaptive(20)).width == 20


def test_a_cpu_is_wide_only_for_a_cheap_traced_function(planned):
    def dear(x):
        return jnp.sum(jnp.sin(x[0] * jnp.arange(2.0**22)))

    def sizes(*fun, **options):
        plan = planned("cpu", *fun, polish=None, **options)
        return plan.width, plan.num_runs

    assert sizes() == (128, 8)
    assert sizes(dear) == sizes(ce.on_host(np.sum)) == sizes(stop=ce.Stop(max_evals=2000)) == (8, 1)


def test_without_a_local_solver_cpus_and_traced_calls_stay_narrow(planned, monkeypatch):
    assert planned("cpu").width == 8
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    stop = ce.Stop(max_iter=7)
    shapes = jax.eval_shape(
        lambda: ce.minimize(rastrigin, BOX, stop=ce.Stop(max_evals=2**20), history=True)
    )
    assert shapes.history.fun_best.shape == (2**20 // 8,)
    assert planned("cpu", width=64, stop=stop).width == 64
