"""The constants of the surrogate search."""

from typing import NamedTuple


class SurrogateParams(NamedTuple):
    """The method's constants. Those marked as tuned come from bench/tuning's unreported tasks."""

    # The model. Its size bounds the cost of an iteration, which is cubic in it.
    num_modelled: int = 96  # the best points
    num_recent: int = 24  # of which the latest always are some, or a bad pick would be repeated
    fit_steps: int = 4  # tuned; the hyperparameters carry over, so the steps add up
    fit_rate: float = 0.25  # tuned
    option_gap: float = 0.5  # tuned; the squared distance between two options of a choice
    additive_length: float = 0.3  # tuned; of the kernel for each variable's own effect
    tie_noise: float = 0.1  # tuned; the least noise, if all values repeat an earlier one
    # Normal priors of logarithms, as (mean, deviation). That of a length grows with the root of
    # the dimension, as in Hvarfner, Hellsten and Nardi (2024).
    length_prior: tuple[float, float] = (-0.9, 1.0)  # tuned
    noise_prior: tuple[float, float] = (-7.5, 2.0)  # tuned
    additivity_prior: tuple[float, float] = (-1.0, 1.5)  # tuned

    # The warping of the objective.
    offset: float = 0.15  # tuned; of the logarithm, as a share of the median's gap to the best
    cap: float = 2500.0  # tuned; on a gap, in the same unit
    pessimism: float = 0.25  # tuned; deviations above the mean, expected far from any point

    # The candidates, which perturb some variables of a good point as in Regis and Shoemaker (2013).
    num_initial: tuple[int, int] = (7, 12)  # the bounds on n + 2 random points to begin with
    num_candidates: int = 768  # tuned
    num_elite: int = 10  # tuned; whose spread sets the steps
    num_parents: int = 40  # tuned
    parent_power: float = 3.0  # tuned; the higher, the more often the very best are the parents
    breadth: float = 2.5  # tuned; the higher, the more variables change at once
    scales: tuple[float, float] = (0.08, 2.0)  # tuned; of a step, in spreads of the elite
    stride: float = 0.15  # tuned; of the box, for the steps that ignore how close the elite lies
    least_stride: float = 0.3  # the least multiple of that; the most is one more
    integer_step: float = 0.9  # the least deviation of an integer's step, so that it often moves
    inherited_spread: float = 0.3  # of the usual, for a variable in which the elite does not differ
    stride_share: float = 0.4  # tuned; of such steps
    aligned_share: float = 0.25  # tuned; of steps along the line through two good points
    redrawn_share: float = 0.1  # tuned; whose changed variables are drawn anywhere
    global_share: float = 0.2  # tuned; whose variables all are

    # The picks, by the expected improvement of Jones, Schonlau and Welch (1998).
    boldness: tuple[float, float] = (1.6, 0.9)  # tuned; a factor on the uncertainty, first and last
    temperature: float = 0.3  # tuned; a pick's chance goes with a power of 1 / this of its score
    clearance: float = 0.25  # tuned; one pick in four keeps this far from all points,
    clearance_from: int = 32  # once there are more than so many
    idle_length: float = 0.7  # a variable with a longer one counts for less in that distance
    plateau_reach: float = 1.5  # tuned; in mean gaps between good points whose values tie
    plateau_aversion: float = 3.0  # tuned; the power of the chance of a new value, in a score


PARAMS = SurrogateParams()
_MOST_MODELLED, _MOST_FIT_STEPS, _MOST_CANDIDATES = 256, 16, 8192  # which bound a round's cost
_CANDIDATES_PER_PICK = 48  # so that the last picks of a wide batch still have a choice


class Effort(NamedTuple):
    """The sizes of the model's work for one batch."""

    modelled: int
    fit_steps: int
    candidates: int

    @classmethod
    def for_batch(cls, width: int) -> "Effort":
        """Choose the effort for a batch of this `width`.

        A wide batch is one of few. So the model learns from more, and chooses among more.
        """
        return cls(
            min(max(PARAMS.num_modelled, 3 * width), _MOST_MODELLED),
            min(max(PARAMS.fit_steps, width // 4), _MOST_FIT_STEPS),
            min(max(PARAMS.num_candidates, _CANDIDATES_PER_PICK * width), _MOST_CANDIDATES),
        )
