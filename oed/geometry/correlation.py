"""How the values of a random field at two places go together."""

from typing import Any

import numpy as np


def matern(distance: Any, smoothness: Any) -> Any:
    """The Matérn correlation, at a distance in units of the correlation length."""
    from scipy.special import gamma, kv

    scaled = np.sqrt(8 * smoothness) * np.abs(distance)
    with np.errstate(invalid="ignore"):
        shape = scaled**smoothness * kv(smoothness, scaled)
    return np.where(scaled == 0, 1.0, shape / (2 ** (smoothness - 1) * gamma(smoothness)))
