"""Several devices, several processes, and programs exported for accelerators."""

import json
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from support import assert_near, assert_same, bowl, disc, solve

import ceopt_jax as ce
from ceopt_jax._kernels import _platform

COLLECTIVES = r"all[-_]gather|all[-_]reduce|all[-_]to[-_]all|collective[-_]permute"


@pytest.mark.parametrize(
    ("num_starts", "count"),
    [
        pytest.param(7, 4, marks=pytest.mark.slow),
        pytest.param(2, 3, marks=pytest.mark.core),
        (1, 3),
    ],
)
@pytest.mark.devices
def test_any_starts_on_any_devices_follow_the_same_streams(num_starts, count):
    options = {
        "method": ce.Adaptive() if num_starts == 7 else ce.Classic(),
        "num_starts": num_starts,
        "stop": ce.Stop(max_iter=10),
        "history": True,
    }
    spread = solve("bowl", under="disc", devices=jax.devices()[:count], **options)
    alone = solve("bowl", under="disc", **options)
    assert spread.nfev == alone.nfev
    assert_near(spread.starts.history.x_mean, alone.starts.history.x_mean, 1e-4)
    assert_near(spread.x, alone.x, 1e-4)


@pytest.mark.devices
def test_a_lone_start_shares_out_its_samples():
    shares = []

    def record(x):
        shares.append(x.shape)
        return np.asarray(x) ** 2

    def fun(x):
        return jax.pure_callback(record, jax.typeof(x), x, vmap_method="expand_dims")

    mesh = Mesh(np.reshape(jax.devices(), (2, 2)), ("a", "b"))
    ce.minimize(fun, ce.Box(-1, 1), method=ce.Classic(), devices=mesh, stop=ce.Stop(max_iter=1))
    assert shares == [(25,)] * 4


@pytest.mark.slow
@pytest.mark.devices
def test_the_loop_over_sharded_starts_holds_no_collective():
    def run(centre):
        options = {"ineq": disc, "num_starts": 8, "devices": jax.devices(), "method": ce.Classic()}
        return ce.minimize(bowl, ce.Box(-5, 5, shape=2), args=(centre,), **options).x

    text = jax.jit(run).lower(np.ones(2)).compile().as_text()
    loops, _, entry = text.partition("\nENTRY")
    assert not re.search(rf" ({COLLECTIVES})\(", loops)
    assert re.search(rf" ({COLLECTIVES})\(", entry)  # picking the winner


@pytest.mark.slow
@pytest.mark.devices
def test_a_search_runs_where_the_user_put_it(monkeypatch):
    monkeypatch.setattr(_platform, "is_accelerator", lambda device: True)
    chosen, options = jax.devices()[2], {"method": ce.Classic(), "stop": ce.Stop(max_iter=2)}

    def devices(centre):
        return ce.minimize(bowl, ce.Box(-5, 5), args=centre, **options).x.devices()

    assert devices(1.0) == set(jax.devices())
    assert devices(jax.device_put(1.0, chosen)) == {chosen}
    with jax.default_device(chosen):
        assert devices(1.0) == {chosen}


def test_starts_with_a_callback_run_side_by_side():
    batches = []

    def record(x):
        batches.append(x.shape)
        return np.asarray(x) ** 2

    def fun(x):
        return jax.pure_callback(record, jax.typeof(x), x, vmap_method="expand_dims")

    ce.minimize(fun, ce.Box(-1, 1), method=ce.Classic(), num_starts=3, stop=ce.Stop(max_iter=1))
    assert batches == [(3, 100)]


def project(centre):
    return ce.minimize(bowl, ce.Box(-5, 5, shape=2), args=(centre,), ineq=disc).x


CENTRES = np.float32([[2 * np.cos(angle), 2 * np.sin(angle)] for angle in range(8)])


@pytest.mark.core
@pytest.mark.devices
def test_vmap_inside_the_users_shard_map():
    mesh, by_problem = Mesh(np.array(jax.devices()), ("problems",)), PartitionSpec("problems")
    solve_all = jax.shard_map(
        jax.vmap(project), mesh=mesh, in_specs=by_problem, out_specs=by_problem
    )
    assert_near(jax.jit(solve_all)(CENTRES), CENTRES / 2, 0.02)


@pytest.mark.core
@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.slow
@pytest.mark.usefixtures("sampling_only")
@pytest.mark.devices
def test_vmap_over_sharded_args(axis_type):
    mesh = Mesh(np.array(jax.devices()), ("problems",), axis_types=(axis_type,))
    centres = jax.device_put(CENTRES, NamedSharding(mesh, PartitionSpec("problems")))
    with jax.set_mesh(mesh):
        assert_near(jax.jit(jax.vmap(project))(centres), CENTRES / 2, 0.02)


@pytest.mark.devices
def test_closing_over_an_explicitly_sharded_array_is_refused():
    mesh = Mesh(np.array(jax.devices()), ("problems",), axis_types=(AxisType.Explicit,))
    centres = jax.device_put(CENTRES, NamedSharding(mesh, PartitionSpec("problems")))
    with pytest.raises(ValueError, match="Pass the array in args"):
        jax.jit(jax.vmap(lambda c: ce.minimize(lambda x: bowl(x, c), ce.Box(-5, 5)).x))(centres)


@pytest.mark.slow
def test_two_processes_both_get_the_winner(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    script = Path(__file__).parents[1] / "scripts" / "one_of_two_hosts.py"
    commands = [
        [sys.executable, script, str(port), str(rank), tmp_path / "run.npz"] for rank in (0, 1)
    ]
    processes = [
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands
    ]
    try:
        outputs = [process.communicate(timeout=240)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    first, second = (json.loads(output.splitlines()[-1]) for output in outputs)
    assert [first.pop("writes"), second.pop("writes")] == [["own-0.npz", "same.npz"], ["own-1.npz"]]
    assert first.pop("calls") == second.pop("calls") == 150
    assert_same(first, second)
    assert_near(first["wide"], [1, 1], 1e-3)
    assert first["stopped"] == ce.Status.INTERRUPTED
    # With `devices`, this is the fused loop too, and so rounds as theirs does.
    options = {"method": ce.Classic(), "num_starts": 5, "devices": jax.devices()}
    alone = ce.minimize(bowl, ce.Box(-5, 5, shape=2), args=1.0, **options)
    assert first["nit"] == alone.starts.nit.tolist()
    assert_near(first["x"], alone.x, 1e-5)
    assert len(list(tmp_path.iterdir())) == 4


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(("ineq", "method"), [(None, ce.Classic()), (disc, ce.Adaptive(32))])
def test_exported_programs_suit_accelerators(platform, ineq, method):
    def run(centre):
        options = {"ineq": ineq, "method": method, "num_starts": 300}
        return ce.minimize(bowl, ce.Box(-5, 5, shape=20), args=(centre,), **options).x

    text = jax.export.export(jax.jit(run), platforms=[platform])(jnp.ones(20)).mlir_module()
    assert not re.search(r"callback|f64|stablehlo\.(send|recv)", re.sub(r"#loc.*", "", text))
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert all("HIGHEST, HIGHEST" in product for product in products)
    assert bool(products) == isinstance(method, ce.Adaptive)
    assert "cpu_only" not in text  # the name scope of every workaround in `_cpu`


@pytest.mark.slow
def test_the_cpu_gets_its_workarounds():
    def run():
        return ce.minimize(bowl, ce.Box(-5, 5, shape=2), args=1.0, num_starts=300).x

    text = jax.export.export(jax.jit(run), platforms=["cpu"])().mlir_module()
    assert "cpu_only" in text


@pytest.mark.core
@pytest.mark.devices
@pytest.mark.parametrize("has_loop", [False, True], ids=["exact", "differences"])
def test_fits_inside_shard_map_with_data_that_the_devices_share(has_loop):
    t, rates = jnp.linspace(0, 5, 20), jnp.arange(1.0, 5)

    def residuals(rate, y):
        misfit = jnp.exp(-rate * t) - y
        if has_loop:
            misfit = jax.lax.while_loop(lambda r: r[0] > 9, lambda r: r / 2, misfit)
        return misfit

    def fit(y):
        options = {"args": (y,), "method": ce.Local(), "loss": "huber"}
        result = ce.least_squares(residuals, ce.Box(0, 6), **options)
        return result.x, result.stderr

    mesh, rows = jax.sharding.Mesh(jax.devices(), ("fits",)), jax.sharding.PartitionSpec("fits")
    fit_all = jax.shard_map(jax.vmap(fit), mesh=mesh, in_specs=rows, out_specs=rows)
    x, stderr = jax.jit(fit_all)(jnp.exp(-rates[:, None] * t[None]) + 1e-3 * jnp.cos(9 * t)[None])
    assert np.all((abs(x - rates) < 4 * stderr) & (stderr < 0.02))
