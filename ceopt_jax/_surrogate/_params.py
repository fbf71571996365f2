"""The constants of the surrogate search."""

from typing import NamedTuple


class Params(NamedTuple):
    """Those marked as tuned were chosen on the development tasks of bench/tuning."""

    # The model. Its size bounds the cost of an iteration, which is cubic in it.
    num_modelled: int = 96  # the best points
    num_recent: int = 24  # of which the latest always are some, or a bad pick would be repeated
    fit_steps: int = 4  # tuned; the hyperparameters carry over, so the steps add up
    fit_rate: float = 0.25  # tuned
    # Log-normal priors, as (mean, deviation). A length's grows with the root of the dimension,
    # as in Hvarfner, Hellsten and Nardi (2024).
    length_prior: tuple[float, float] = (-0.9, 1.0)  # tuned
    noise_prior: tuple[float, float] = (-6.0, 2.5)  # tuned

    # The warping of the objective.
    offset: float = 0.25  # tuned; of the logarithm, as a share of the median's gap to the best
    pessimism: float = 0.5  # tuned; deviations above the mean, expected far from any point

    # The candidates, which perturb some variables of a good point as in Regis and Shoemaker (2013).
    num_candidates: int = 768  # tuned
    num_elite: int = 10  # tuned
    global_share: float = 0.1  # tuned; drawn anywhere
    scales: tuple[float, float] = (0.08, 2.0)  # tuned; of a step, in spreads of the elite
    stride: float = 0.15  # tuned; of the box, for the steps that ignore how close the elite lies

    # The picks, by the expected improvement of Jones, Schonlau and Welch (1998).
    caution: float = 0.5  # tuned; how much of the uncertainty counts at the end of the budget
    clearance: float = 0.1  # tuned; one pick in four keeps this far from all points,
    clearance_from: int = 8  # after so many iterations


PARAMS = Params()
