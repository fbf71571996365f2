"""Fits, clusters and engineering designs, in two halves of like make-up.

Settings may be tuned on the first. The second checks them, though its six atoms were tuned on too.
"""

from ..suites import Task
from . import clusters, designs, fits


def for_tuning() -> list[Task]:
    atoms = [clusters.lennard_jones(7), clusters.thomson(8)]
    made = designs.spring, designs.cantilever, designs.pressure_vessel, designs.gear_train
    return [*fits.tuning(), *atoms, *(make() for make in made)]


def for_checking() -> list[Task]:
    atoms = [clusters.lennard_jones(6), clusters.thomson(10)]
    made = designs.welded_beam, designs.heat_exchangers, designs.speed_reducer, designs.redundancy
    return [*fits.reported(), *atoms, *(make() for make in made)]
