"""A method that is defined here and named nowhere else."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from support import assert_near, assert_same, bowl

import ceopt_jax as ce
from ceopt_jax._kernels import _sampling, _selection
from ceopt_jax._methods._method import Defaults, Method
from ceopt_jax._methods._sampler import CrossEntropy, Distribution, Elite


class Moments(NamedTuple):
    mean: jax.Array
    std: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Gaussians(Distribution):
    num_samples: int = field(metadata={"static": True})
    num_effective = property(lambda self: self.num_samples // 4)

    def init(self, domain, start):
        return Moments(start.mean, start.std)

    def sample(self, state, domain, bits, at_mean):
        free = state.mean[:, None] + state.std[:, None] * _sampling.normal(bits, at_mean)
        return (jnp.clip(free, domain.lower[:, None], domain.upper[:, None]),) * 2

    def refit(self, state, domain, batch, merit):
        is_elite = _selection.ranks(merit) < self.num_effective
        weights = is_elite.astype(merit.dtype) / self.num_effective
        variance = (batch.latents - state.mean[:, None]) ** 2 @ weights
        elite = Elite(weights, edge=merit.max(where=is_elite, initial=-jnp.inf))
        return Moments(batch.latents @ weights, jnp.sqrt(variance)), elite


class Textbook(Method):
    def _defaults(self, domain):
        return Defaults(500, None, 100, atol=1e-5, rtol=0, ftol=0, penalty_factor=4)

    def _default_samples(self, domain, budget):
        return 64

    def _strategy(self, domain, num_samples):
        return CrossEntropy(Gaussians(num_samples))


def corner(x, _centre):
    return x - jnp.array([1, 0.5])


def test_a_new_method_gets_constraints_and_checkpoints(tmp_path):
    def solve(name, **options):
        options |= {"ineq": corner, "method": Textbook(), "checkpoint": tmp_path / name}
        return ce.minimize(bowl, ce.Box(-5, 5, shape=2), args=(jnp.array([3.0, 4]),), **options)

    result = solve("whole.npz")
    assert result.success and result.method == "Textbook"
    assert_near(result.x, (1, 0.5), 0.01)
    stopped = solve("halves.npz", callback=lambda _: True)
    assert stopped.status == ce.Status.INTERRUPTED and stopped.nit < result.nit
    assert_same(solve("halves.npz"), result)
