"""Usage: one_of_two_hosts.py PORT RANK CHECKPOINT. One process of a job of two."""

import json
import os
import sys
from pathlib import Path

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
box, short = ce.Box(-5, 5, shape=2), {"method": ce.Classic(), "stop": ce.Stop(max_iter=3)}
report["wide"] = ce.minimize(bowl, box, args=1.0, width=128, devices=jax.devices()).x

# The processes share out the calls of a host function.
calls = []
on_host = ce.on_host(lambda x: calls.append(x) or bowl(x, 1), returns=0.0)
report["host"] = ce.minimize(on_host, box, devices=jax.devices(), **short).x

# Without `devices`, each process searches alone, and a file that both name has one writer.
writes, replace = set(), os.replace
os.replace = lambda old, new: writes.add(new.name) or replace(old, new)
for name in ("same.npz", f"own-{rank}.npz"):
    ce.minimize(bowl, box, args=1.0, checkpoint=Path(path).with_name(name), **short)
report = {name: value.tolist() for name, value in report.items()}
print(json.dumps(report | {"writes": sorted(writes), "calls": len(calls)}))
