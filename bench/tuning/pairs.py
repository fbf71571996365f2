"""The comparison of two tuners' runs on the same tasks and keys."""

import numpy as np


def lower(ours: np.ndarray, theirs: np.ndarray) -> str:
    """How often ours is lower, with the standard error. A tie is no win."""
    is_tied = np.isclose(ours, theirs, rtol=1e-9, atol=0)
    share = np.mean((ours < theirs) & ~is_tied)
    text = f"{share:.0%} ± {100 * np.sqrt(share * (1 - share) / len(ours)):.1f}"
    return f"{text} ({is_tied.mean():.0%} tied)" if is_tied.any() else text
