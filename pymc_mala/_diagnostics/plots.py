"""One figure of a run: its slowest parameters, and its warm-up."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_mala._compat.arviz import plot_parameter
from pymc_mala._diagnostics import reading

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PARAMETERS = 3
_FEWEST_DRAWS = 20
# Acceptance in warm-up is averaged over this many stretches, since single draws are noisy.
_STRETCHES = 40


def plot_diagnostics(idata: Any) -> "Figure":
    """Return a matplotlib figure of the three parameters with the lowest ESS, and of warm-up.

    Each parameter has its density, trace, autocorrelation and ESS growth. Acceptance and step size
    through warm-up are shown if it was kept (``discard_tuned_samples=False``). A NaN is drawn at
    the median, and an infinity at the nearer end.

    Parameters
    ----------
    idata : InferenceData or DataTree
        From ``pm.sample`` or ``pymc_mala.sample``, or read back from a file.
    """
    import matplotlib.pyplot as plt  # slow to import, and needed only here

    parameters = reading.measure(reading.required_group(idata, "posterior"))
    if not parameters.names or parameters.draws.shape[1] < _FEWEST_DRAWS:
        raise ValueError(
            f"There is nothing to plot without {_FEWEST_DRAWS} draws of a parameter that moved. "
            "`diagnose(idata)` says more."
        )
    ess = np.nan_to_num(np.minimum(parameters.ess_bulk, parameters.ess_tail))
    slowest = np.argsort(ess)[:_PARAMETERS]
    warmup = reading.group(idata, "warmup_sample_stats")
    stats = None if warmup is None else reading.own_statistics(warmup)

    rows = len(slowest) + (stats is not None)
    figure = plt.figure(figsize=(14, 2.6 * rows), layout="constrained")
    grid = figure.add_gridspec(rows, 4)
    for row, index in enumerate(slowest):
        name = parameters.names[index]
        axes = np.array([figure.add_subplot(grid[row, column]) for column in range(4)])
        plot_parameter(parameters.draws[..., index], axes)
        _label(axes[0], f"{name}: density", "")
        _label(axes[1], f"{name}: trace", "draw")
        _label(axes[2], f"{name}: autocorrelation", "lag")
        _label(axes[3], f"{name}: ESS growth", "draws in all chains")
    if stats is not None:
        _plot_warmup(stats, figure.add_subplot(grid[-1, :2]), figure.add_subplot(grid[-1, 2:]))
    return figure


def _plot_warmup(stats: dict[str, np.ndarray], acceptance: Any, step_size: Any) -> None:
    chains, draws, blocks = stats["n_steps"].shape
    starts = np.arange(0, draws, max(1, draws // _STRETCHES))
    accepted, proposed = (
        np.add.reduceat(stats[n], starts, axis=1) for n in ("n_accepted", "n_steps")
    )
    for chain, block in np.ndindex(chains, blocks):
        style = {
            "color": f"C{chain}",
            "linestyle": ["-", "--", ":", "-."][block % 4],
            "linewidth": 1,
        }
        acceptance.plot(starts, (accepted / proposed)[chain, :, block], **style)
        step_size.semilogy(stats["mala_step_size"][chain, :, block], **style)
    for target in np.unique(stats["target_accept"]):
        acceptance.axhline(target, color="black", linewidth=1, label=f"target {target:g}")
    acceptance.set_ylim(0, 1.02)
    acceptance.legend(loc="lower right")
    _label(acceptance, "acceptance through warm-up", "warm-up draw")
    _label(step_size, "step size through warm-up", "warm-up draw")


def _label(axis: Any, title: str, x: str) -> None:
    # The title holds users' labels. Wrapping would read them as TeX, even without parse_math.
    axis.set_title(title, fontsize=11, parse_math=False, usetex=False, wrap=False)
    axis.set_xlabel(x, fontsize=9)
    axis.set_ylabel("")
    axis.tick_params(labelsize=9)
