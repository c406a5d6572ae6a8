"""Warm-up's part in M: which rows of a window it is estimated from, and in which form."""

import math

import numpy as np

from pymc_mala._chain import funnel, geometry
from pymc_mala._chain.schedule import Mixing
from pymc_mala._chain.settings import Settings
from pymc_mala._chain.window import Reading
from pymc_mala._kernel.factor import DIAGONAL, Factor

# The share of rejections that, being non-finite, shows hard edges to the support.
_BOUNDED_SHARE = 0.25


def update(
    factor: Factor, settings: Settings, seen: Reading, mixing: Mixing, in_funnel: bool, work: float
) -> Factor:
    """Return the M for the next window. ``work`` is that of a gradient, or 0 if it is in Python."""
    (x, g, summary, counts), kind = seen, settings.preconditioner
    if not isinstance(kind, str):
        return factor
    previous, effective_draws = factor.variances(), summary.span / mixing.autocorrelation_time
    if in_funnel:
        x, g = funnel.wide_part(x, g, factor)
        effective_draws *= funnel.WIDE_SHARE
    if not x.any():  # nothing moved, so either the step size shrinks or M must
        shrunk = Factor.diagonal(geometry.scales_in_range(previous / 100))
        return factor if settings.step_size is None else shrunk
    bounded = counts.nonfinite > _BOUNDED_SHARE * (counts.transitions - counts.acceptance)
    if kind == "auto" and factor.form == DIAGONAL and not bounded:
        kind = "diag" if mixing.is_good and geometry.is_diagonal_enough(x, g) else kind
    work = (work or math.inf) * mixing.usual_transitions
    return geometry.estimate(x, g, kind, previous, effective_draws, bounded, work)


def change(old: Factor, new: Factor, stretch: np.ndarray | float) -> float:
    """Return the largest change in the log of M's diagonal, beyond a new map's ``stretch``."""
    return float(np.abs(np.log(new.variances() / (stretch * old.variances()))).max(initial=0))
