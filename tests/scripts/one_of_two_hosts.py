"""Usage: one_of_two_hosts.py PORT RANK CHECKPOINT. Stops a shared search, then resumes it."""

import json
import sys

import jax

import ceopt_jax as ce

port, rank, path = sys.argv[1:]
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 2)
address = f"127.0.0.1:{port}"
jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)


def bowl(x, centre):
    return ((x - centre) ** 2).sum()


def solve(callback):
    options = {"num_starts": 5, "devices": jax.devices(), "checkpoint": path, "callback": callback}
    return ce.minimize(bowl, ce.Box(-5, 5, shape=2), args=1.0, method=ce.Classic(), **options)


stopped = solve(callback=(lambda _: True) if rank == "1" else None)
result = solve(callback=None)
report = {"stopped": stopped.status, "x": result.x, "nit": result.starts.nit}
print(json.dumps({name: value.tolist() for name, value in report.items()}))
