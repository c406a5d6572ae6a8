"""One figure of a run: its slowest parameters, and its warm-up."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pymc_mala._compat.arviz import InferenceData, plot_parameter
from pymc_mala._diagnostics import reading
from pymc_mala._diagnostics.modes import mode_reports
from pymc_mala._diagnostics.parameters import measure_parameters
from pymc_mala._diagnostics.report import ModeReport

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PARAMETERS = 3  # with warm-up's row, as many as fit on a screen
_MODES = 20
_FEWEST_TO_PLOT = 20  # draws, below which a density or an autocorrelation shows nothing
# Acceptance in warm-up is averaged over this many stretches, since single draws are noisy.
_STRETCHES = 40


def plot_diagnostics(
    idata: InferenceData, var_names: str | Sequence[str] | None = None
) -> "Figure":
    """Plot the three parameters with the lowest ESS, any modes, and the course of warm-up.

    Each parameter has its density, trace, autocorrelation and ESS growth. The acceptance rate and
    step size through warm-up are shown if warm-up was kept (``discard_tuned_samples=False``). A NaN
    is drawn at the median, and an infinity at the nearer end.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of ``pm.sample`` or :func:`sample`, which may have been read back from a file.
    var_names : str or sequence of str, optional
        The variables to choose from. By default, all that are in the posterior.

    Returns
    -------
    matplotlib.figure.Figure
        One row for each parameter, one for the modes if there are several, and one for warm-up.

    Raises
    ------
    ValueError
        If no parameter has 20 draws that vary, or ``var_names`` has an unknown name.

    See Also
    --------
    diagnose : The same run, judged in words.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_mala
    >>> with pm.Model():
    ...     rate = pm.Gamma("rate", 2, 1)
    ...     idata = pymc_mala.sample(discard_tuned_samples=False, quiet=True)
    >>> figure = pymc_mala.plot_diagnostics(idata)
    >>> figure.axes[0].get_title()
    'rate: density'
    """
    import matplotlib.pyplot as plt  # slow to import, and needed only here

    posterior = reading.required_group(idata, "posterior")
    parameters = measure_parameters(posterior, var_names)
    if not parameters.each or posterior.sizes["draw"] < _FEWEST_TO_PLOT:
        raise ValueError(
            f"There is nothing to plot without {_FEWEST_TO_PLOT} draws of a parameter that moved. "
            "`diagnose(idata)` says more."
        )
    ess = np.nan_to_num(np.minimum(parameters.ess_bulk, parameters.ess_tail))
    slowest = np.argsort(ess)[:_PARAMETERS]
    warmup = reading.group(idata, "warmup_sample_stats")
    stats = None if warmup is None else reading.own_statistics(warmup)

    after = reading.own_statistics(reading.required_group(idata, "sample_stats"))
    modes = mode_reports(posterior.drop_vars(list(posterior)), after)

    rows = len(slowest) + bool(modes) + (stats is not None)
    figure = plt.figure(figsize=(14, 2.6 * rows), layout="constrained")
    grid = figure.add_gridspec(rows, 4)
    for row, index in enumerate(slowest):
        name = parameters.each[index].name(posterior)
        axes = np.array([figure.add_subplot(grid[row, column]) for column in range(4)])
        plot_parameter(parameters.each[index].draws(posterior), axes)
        _label(axes[0], f"{name}: density", "")
        _label(axes[1], f"{name}: trace", "draw")
        _label(axes[2], f"{name}: autocorrelation", "lag")
        _label(axes[3], f"{name}: ESS growth", "draws in all chains")
    if modes:
        row = len(slowest)
        _plot_modes(
            modes, after, figure.add_subplot(grid[row, :2]), figure.add_subplot(grid[row, 2:])
        )
    if stats is not None:
        _plot_warmup(stats, figure.add_subplot(grid[-1, :2]), figure.add_subplot(grid[-1, 2:]))
    return figure


def _plot_modes(
    modes: Sequence[ModeReport], stats: dict[str, np.ndarray], shares: "Axes", visits: "Axes"
) -> None:
    shown, labels = modes[:_MODES], stats["mode"][..., 0]
    shares.bar([str(mode.label) for mode in shown], [mode.share for mode in shown], color="0.8")
    for chain, own in enumerate(labels):
        shares.plot([np.mean(own == mode.label) for mode in shown], ".", color=f"C{chain}")
        visits.plot(own + 0.6 * (chain / len(labels) - 0.5), ".", color=f"C{chain}", markersize=1)
    _label(shares, "modes: share of the mass, and of each chain's draws", "mode")
    _label(visits, "mode of each draw", "draw")


def _plot_warmup(stats: dict[str, np.ndarray], acceptance: "Axes", step_size: "Axes") -> None:
    chains, draws, blocks = stats["n_steps"].shape
    starts = np.arange(0, draws, max(1, draws // _STRETCHES))
    accepted, proposed = (
        np.add.reduceat(stats[n], starts, axis=1) for n in ("n_accepted", "n_steps")
    )
    for chain, block in np.ndindex(chains, blocks):
        color, style = f"C{chain}", ["-", "--", ":", "-."][block % 4]
        rate = (accepted / proposed)[chain, :, block]
        acceptance.plot(starts, rate, style, color=color, linewidth=1)
        step_size.semilogy(
            stats["mala_step_size"][chain, :, block], style, color=color, linewidth=1
        )
    for target in np.unique(stats["target_accept"]):
        acceptance.axhline(target, color="black", linewidth=1, label=f"target {target:g}")
    acceptance.set_ylim(0, 1.02)
    acceptance.legend(loc="lower right")
    _label(acceptance, "acceptance through warm-up", "warm-up draw")
    _label(step_size, "step size through warm-up", "warm-up draw")


def _label(axis: "Axes", title: str, x: str) -> None:
    # The title holds users' labels. Wrapping would read them as TeX, even without parse_math.
    axis.set_title(title, fontsize=11, parse_math=False, usetex=False, wrap=False)
    axis.set_xlabel(x, fontsize=9)
    axis.set_ylabel("")
    axis.tick_params(labelsize=9)
