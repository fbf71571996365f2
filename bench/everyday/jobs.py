"""The jobs, in two halves of like make-up that were fixed before any solver ran.

Settings may be tuned on `tuning` alone. The manual's figures come from `reported`.
"""

from . import clusters, designs, fits, mixed
from .job import Job

HALVES = ("tuning", "reported", "mixed")


def jobs(half: str) -> list[Job]:
    if half == "tuning":
        atoms = [clusters.lennard_jones(7), clusters.thomson(8)]
        made = designs.spring, designs.cantilever, designs.pressure_vessel, designs.gear_train
        return [*fits.tuning(), *atoms, *(make() for make in made)]
    if half == "reported":
        atoms = [clusters.lennard_jones(6), clusters.thomson(10)]
        made = (
            designs.welded_beam,
            designs.heat_exchangers,
            designs.speed_reducer,
            designs.redundancy,
        )
        return [*fits.reported(), *atoms, *(make() for make in made)]
    if half == "mixed":
        return mixed.jobs()
    raise ValueError(f"half: expected one of {HALVES}, got {half!r}")
