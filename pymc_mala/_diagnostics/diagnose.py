"""Judge a finished run from its stored draws and statistics."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import xarray as xr

from pymc_mala._chain.statistics import numbers_as_text
from pymc_mala._compat import arviz
from pymc_mala._compat.arviz import InferenceData
from pymc_mala._diagnostics import reading
from pymc_mala._diagnostics.advice import (
    DISAGREES,
    ESS_PER_CHAIN,
    FEWEST_DRAWS,
    FLAGS,
    LARGEST_R_HAT,
    RunFacts,
    advice,
    looks_given,
)
from pymc_mala._diagnostics.causes import by_cause, poor_mode_findings
from pymc_mala._diagnostics.modes import mode_findings, mode_remarks, mode_reports
from pymc_mala._diagnostics.monitor import are_often_invalid, ran_out_of_tries
from pymc_mala._diagnostics.parameters import measure_parameters
from pymc_mala._diagnostics.report import ChainReport, Finding, Report, Worst
from pymc_mala._diagnostics.stuck import stuck_findings

# Acceptance this far below the target means a step size that does not suit. Above it, the chain is
# only slow, and ESS shows whether that matters.
_MISSED_ACCEPTANCE = 0.2
# A tuned chain rejects under half of its proposals, so more non-finite ones than this are a fault.
_NONFINITE_SHARE = 0.5
# Chains in one posterior seldom differ by this factor in their step size or their steps per draw.
_UNLIKE = 5


def diagnose(idata: InferenceData, var_names: str | Sequence[str] | None = None) -> Report:
    """Check a run of MALA or KineticMALA for trouble, and say what to try next.

    The step may have run alone or among other steps. The report judges each chain's acceptance
    rate, runs of rejections and log density, and the ESS and R-hat [1]_ of every stored variable.
    It groups what it finds by cause, with the likeliest first.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of ``pm.sample`` or :func:`sample`, which may have been read back from a file.
    var_names : str or sequence of str, optional
        The variables to measure. By default, all that are in the posterior.

    Returns
    -------
    Report
        Print it, or read its fields: ``ok``, ``findings``, ``remarks``, ``chains``, ``modes``,
        ``ess_bulk``, ``ess_tail``, ``r_hat``, ``ess_per_gradient`` and ``ess_per_second``.

    Raises
    ------
    ValueError
        If ``idata`` has no draws, or none of them come from MALA or KineticMALA, or ``var_names``
        has an unknown name.

    See Also
    --------
    plot_diagnostics : A figure of the same run.

    References
    ----------
    .. [1] Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Rank-normalization, folding, and
       localization: an improved R-hat for assessing convergence of MCMC. arXiv:1903.08008.

    Examples
    --------
    A step size that is far too large leaves every chain where it started.

    >>> import pymc as pm
    >>> import pymc_mala
    >>> with pm.Model():
    ...     x = pm.Normal("x", shape=3)
    ...     idata = pymc_mala.sample(step=pymc_mala.MALA(step_size=100), tune=0, quiet=True)
    >>> report = pymc_mala.diagnose(idata)
    >>> report.ok
    False
    >>> report.findings[0].message
    'Chains 0, 1, 2, 3 never moved.'
    """
    posterior = reading.required_group(idata, "posterior")
    sample_stats = reading.required_group(idata, "sample_stats")
    stats = reading.own_statistics(sample_stats)
    labels = sample_stats["chain"].to_numpy()
    parameters = measure_parameters(posterior, var_names)

    def worst(badness: np.ndarray, measure: Callable[[xr.Dataset], xr.Dataset]) -> Worst:
        """Give ArviZ's own figure for the worst parameter, so that its summary agrees."""
        if np.isnan(badness).all():
            return Worst(math.nan, None)
        parameter = parameters.each[np.nanargmax(badness)]
        draws = xr.Dataset({"x": (("chain", "draw"), parameter.draws(posterior))})
        with np.errstate(all="ignore"):  # a stuck chain has no variance
            return Worst(float(measure(draws)["x"]), parameter.name(posterior))

    bulk = worst(-parameters.ess_bulk, arviz.bulk_ess)
    tail = worst(-parameters.ess_tail, arviz.tail_ess)
    r_hat = worst(parameters.r_hat, arviz.r_hat)
    ess = min(bulk, tail, key=lambda worst: worst.value)
    seconds = float(posterior.attrs.get("sampling_time") or math.nan)
    run = _facts(posterior, sample_stats, stats)
    divergences = _other_divergences(sample_stats, stats)
    modes = mode_reports(
        posterior if var_names is None else posterior[np.atleast_1d(var_names)], stats
    )
    findings = [
        *mode_findings(stats, labels, modes, run),
        *poor_mode_findings(sample_stats),
        *_chain_findings(stats, labels, run),
        *stuck_findings(posterior, sample_stats),
        *_unjudged_findings(parameters.unjudged),
        *_overall_findings(ess, r_hat, run, posterior.sizes["draw"], divergences),
    ]
    chains = tuple(_chain_reports(stats, labels, reading.statistic(sample_stats, "lp")))
    return Report(
        chains=chains,
        ess_bulk=bulk,
        ess_tail=tail,
        r_hat=r_hat,
        ess_per_gradient=ess.value / reading.gradients(posterior, sample_stats),
        ess_per_second=ess.value / seconds,
        findings=tuple(by_cause(findings)),
        remarks=(*mode_remarks(stats, labels), *_unlike_tuning(chains)),
        modes=tuple(modes),
    )


def _facts(
    posterior: xr.Dataset, sample_stats: xr.Dataset, stats: dict[str, np.ndarray]
) -> RunFacts:
    sizes, tune = stats["mala_step_size"][:, -1], posterior.attrs.get("tuning_steps")
    # Chains also share a step size that was never tuned, but then they are unsettled.
    shared = len(sizes) > 1 and (sizes == sizes[0]).all() and not stats["unsettled"].any()
    return RunFacts(
        is_kinetic=reading.statistic(sample_stats, "damping") is not None,
        step_size_given=bool(shared) or any(map(looks_given, sizes[0])),
        reparameterised=bool(stats["reparameterised"].any()),
        target_accept=float(stats["target_accept"].max()),
        steps_per_draw=int(stats["n_steps"].max()),
        tune=None if tune is None else int(tune),
        chains=posterior.sizes["chain"],
    )


def _unlike_tuning(chains: Sequence[ChainReport]) -> Iterator[str]:
    for block in sorted({chain.block for chain in chains}):
        for field, what in ("steps_per_draw", "steps for a draw"), ("step_size", "as a step size"):
            values = {each.chain: getattr(each, field) for each in chains if each.block == block}
            low, high = min(values, key=values.__getitem__), max(values, key=values.__getitem__)
            if values[high] > _UNLIKE * values[low]:
                yield (
                    f"Chains {low} and {high} were tuned very differently, to {values[low]:.4g} "
                    f"and {values[high]:.4g} {what}. They may have warmed up in different parts "
                    "of the posterior."
                )
                break


def _chain_reports(
    stats: dict[str, np.ndarray], labels: np.ndarray, lp: np.ndarray | None
) -> Iterator[ChainReport]:
    for chain, label in enumerate(labels):
        for block in range(stats["n_steps"].shape[2]):
            own = {name: values[chain, :, block] for name, values in stats.items()}
            yield ChainReport(
                chain=int(label),
                block=block,
                acceptance_rate=float(own["n_accepted"].sum() / own["n_steps"].sum()),
                target_accept=float(own["target_accept"][-1]),
                step_size=float(own["mala_step_size"][-1]),
                steps_per_draw=float(own["n_steps"].mean()),
                n_nonfinite=int(own["n_nonfinite"].sum()),
                longest_stall=int(own["longest_stall"].max()),
                lp=math.nan if lp is None else float(lp[chain].mean()),
            )


def _chain_findings(
    stats: dict[str, np.ndarray], labels: np.ndarray, run: RunFacts
) -> Iterator[Finding]:
    # Each test is a (chain, step) array.
    proposals = stats["n_steps"].sum(axis=1)
    acceptance = stats["n_accepted"].sum(axis=1) / proposals
    shortfall = stats["target_accept"][:, -1] - acceptance
    nonfinite = stats["n_nonfinite"].sum(axis=1) / proposals
    moved = acceptance > 0
    stalled = moved & (stats["longest_stall"] >= stats["stall_limit"]).any(axis=1)
    longest = stats["longest_stall"].max(axis=1)[stalled].max(initial=0)
    out_of_tries = stats["n_out_of_tries"].sum(axis=1)
    ran_out = np.vectorize(ran_out_of_tries)(out_of_tries, proposals)
    invalid, terms = stats["n_invalid"].sum(axis=1), stats["invalid_term"]
    is_invalid = np.vectorize(are_often_invalid)(invalid, proposals) & terms.any(axis=1)
    culprits = {numbers_as_text(terms[chain, :, step]) for chain, step in np.argwhere(is_invalid)}
    tests = [
        ("never_moved", ~moved, "never moved"),
        ("stalled", stalled, f"stalled, for up to {longest:,} rejections in a row"),
        (
            "out_of_tries",
            ran_out,
            f"ran out of retries in {out_of_tries[ran_out].sum():,} transitions",
        ),
        *[(kind, stats[kind].any(axis=1), text) for kind, text in FLAGS.items()],
        (
            "acceptance",
            moved & (shortfall > _MISSED_ACCEPTANCE),
            "accepted far less than the target",
        ),
        ("nonfinite", nonfinite > _NONFINITE_SHARE, "proposed mostly non-finite densities"),
        (
            "invalid",
            is_invalid,
            f"rejected {invalid[is_invalid].sum():,} of {proposals[is_invalid].sum():,} proposals "
            f"since the {' or the '.join(sorted(culprits))} was NaN or infinite",
        ),
        ("disagrees", stats["disagrees"].any(axis=1), DISAGREES),
    ]
    for kind, failed, text in tests:
        chains = tuple(int(label) for label in labels[np.any(failed, axis=1)])
        if chains:
            message = f"{reading.chains_text(chains)} {text}."
            yield Finding(kind, message, advice(kind, run), chains)


def _overall_findings(
    ess: Worst, r_hat: Worst, run: RunFacts, draws: int, divergences: int
) -> Iterator[Finding]:
    wanted = ESS_PER_CHAIN * run.chains
    tests = [
        ("diverging", divergences > 0, f"Another step diverged in {divergences} draws."),
        ("too_short", run.chains < 2 or draws < FEWEST_DRAWS, "The run is too short to judge."),
        ("low_ess", ess.value < wanted, f"{ess.variable} has ESS {ess.value:.0f}, below {wanted}."),
        (
            "high_r_hat",
            r_hat.value > LARGEST_R_HAT,
            f"{r_hat.variable} has R-hat {r_hat.value:.3f}, above {LARGEST_R_HAT}.",
        ),
    ]
    return (Finding(kind, message, advice(kind, run)) for kind, failed, message in tests if failed)


def _unjudged_findings(names: list[str]) -> Iterator[Finding]:
    if names:
        subject = f"{', '.join(names)} {'has' if len(names) == 1 else 'have'}"
        message = f"{subject} draws that are not finite numbers, which cannot be judged."
        yield Finding("unjudged", message, advice("unjudged"))


def _other_divergences(sample_stats: xr.Dataset, stats: dict[str, np.ndarray]) -> int:
    """Count the draws marked as diverging in which none of this package's steps stalled."""
    diverging = reading.statistic(sample_stats, "diverging")
    if diverging is None:
        return 0
    stalled = stats["longest_stall"] >= stats["stall_limit"]
    return int((diverging.any(axis=2) & ~stalled.any(axis=2)).sum())
