"""Where step-size tuning starts, and its gain. The kernel applies it after each transition."""

from statistics import NormalDist

_NORMAL = NormalDist()


def initial_step_size(size: int, target_accept: float) -> float:
    """Return the ε that gives this acceptance on a standard normal, in many dimensions.

    There, acceptance is 2 Φ(−u) with u = ε³ √d / 8 (Roberts and Rosenthal, 1998).
    """
    return (8 * _quantile(target_accept) / size**0.5) ** (1 / 3)


def gain(target_accept: float) -> float:
    """Return the Robbins-Monro gain: the inverse slope of acceptance in log ε, in that limit."""
    u = _quantile(target_accept)
    return 1 / (6 * u * _NORMAL.pdf(u))


def energy_error(target_accept: float) -> float:
    """Return the SD of log α at this acceptance, in that limit."""
    return 2 * _quantile(target_accept)


def _quantile(acceptance: float) -> float:
    return -_NORMAL.inv_cdf(acceptance / 2)
