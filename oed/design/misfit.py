"""Whether readings fit the noise and the prior that were stated."""

from scipy.special import chdtrc

from oed.progress import log


def warn_of_misfit(chi_square: float, freedom: int) -> None:
    if freedom > 0 and chdtrc(freedom, chi_square) < 1e-3:
        log.warning(
            f"the readings do not fit the stated noise and prior: chi-square is {chi_square:.4g} "
            f"where about {freedom} is expected, so the uncertainties are too small; check the "
            "readings, noise_std and the model"
        )
