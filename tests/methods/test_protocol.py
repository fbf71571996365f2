"""A method that is defined here and named nowhere else."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from support import assert_near, assert_same, solve

import ceopt_jax as ce
from ceopt_jax._kernels import _sampling, _selection
from ceopt_jax._methods._protocol import Defaults, Elite, Kernel, Method


class Gaussians(NamedTuple):
    mean: jax.Array
    std: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TextbookKernel(Kernel):
    num_samples: int = field(metadata={"static": True})
    description = property(lambda self: ["Textbook"])
    num_effective = property(lambda self: self.num_samples // 4)

    def start(self, domain, mean, std, batches):
        return Gaussians(mean, std)

    def sample(self, dist, domain, bits, at_mean):
        z = _sampling.normal(bits, at_mean)
        free = dist.mean[:, None] + dist.std[:, None] * z
        return (jnp.clip(free, domain.lower[:, None], domain.upper[:, None]),) * 2

    def rank(self, dist, domain, latents, merit):
        is_elite = _selection.ranks(merit) < self.num_effective
        edge = merit.max(where=is_elite, initial=-jnp.inf)
        return Elite(is_elite.astype(merit.dtype) / self.num_effective, edge)

    def refit(self, dist, domain, latents, elite):
        variance = (latents - dist.mean[:, None]) ** 2 @ elite.weights
        return Gaussians(latents @ elite.weights, jnp.sqrt(variance))


class Textbook(Method):
    def _defaults(self, size, dtype):
        return Defaults(500, None, 100, atol=1e-5, rtol=0, ftol=0, penalty_factor=4)

    def _default_samples(self, size, budget):
        return 64

    def _kernel(self, size, num_samples, dtype):
        return TextbookKernel(num_samples)


def test_a_new_method_gets_constraints_and_checkpoints(tmp_path):
    options = {"centre": (3, 4), "under": "corner", "method": Textbook()}
    result = solve("bowl", **options)
    assert_near(result.x, (1, 0.5), 0.01)
    stopped = solve("bowl", checkpoint=tmp_path / "run.npz", callback=lambda _: True, **options)
    assert stopped.status == ce.Status.INTERRUPTED
    assert_same(solve("bowl", checkpoint=tmp_path / "run.npz", **options), result)
