"""Draws docs/img/round.png from the trials of a real search: its second round."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import ceopt_jax as ce

WIDTH, RUNS = 256, 16
TITLES = ("1. The population narrows", "2. Proposals", "3. Local searches", "4. Their ends")


def ripples(x: Any) -> Any:
    return ((x - 1) ** 2 / 40 - jnp.cos(2 * (x - 1))).sum(axis=-1)


def main() -> None:
    trials = ce.minimize(ripples, ce.Box(-6, 6, shape=2), width=WIDTH, trials=True).trials
    assert trials is not None
    x, iteration = np.asarray(trials.x), np.asarray(trials.iteration)
    # The steps of local searches are counted with the iteration that proposed their starts.
    first, second = np.flatnonzero(np.bincount(iteration) > WIDTH)[:2]
    proposals, steps = np.split(x[iteration == second], [WIDTH])
    is_sampled = (iteration > first) & (iteration < second)
    slopes = (steps - 1) / 20 + 2 * np.sin(2 * (steps - 1))
    ends = steps[abs(slopes).max(axis=1) < 1e-2]

    figure = Figure(figsize=(10, 2.8), layout="constrained")
    panels, side = figure.subplots(1, 4), np.linspace(-6, 6, 200)
    heights = ripples(np.stack(np.meshgrid(side, side), axis=-1))
    for panel, title in zip(panels, TITLES, strict=True):
        panel.contourf(side, side, heights, 12, cmap="Greys_r", alpha=0.35)
        panel.set(title=title, xticks=[], yticks=[], xlim=(-6, 6), ylim=(-6, 6), aspect=1)
    panels[0].scatter(*x[is_sampled].T, c=iteration[is_sampled], s=4, cmap="viridis_r")
    panels[1].plot(*proposals.T, ".", ms=4)
    panels[2].plot(*steps.T, ".", ms=4)
    for panel in panels[1:3]:
        panel.plot(*steps[:RUNS].T, "o", color="C1", fillstyle="none", ms=8, mew=1.5)
    panels[3].plot(*ends.T, "D", color="C3", ms=5)
    figure.savefig(Path(__file__).parents[1] / "docs" / "img" / "round.png", dpi=90)


if __name__ == "__main__":
    main()
