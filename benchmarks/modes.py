"""The answers on posteriors with several modes, marginal likelihoods, and what the search costs."""

import itertools
import logging
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib.util import find_spec
from statistics import geometric_mean, median
from typing import Any

import arviz as az
import numpy as np
import pymc as pm

import pymc_mala
from benchmarks import multimodal, settings
from benchmarks.funnels import log_scales
from benchmarks.models import MIXED, NEEDS, POSTERIORS, Posterior
from benchmarks.posteriordb import PosteriorDB
from benchmarks.report import number, table
from pymc_mala._chain.chain import load_kernel
from pymc_mala._model.multistart import Multistart

MODELS = {
    name: Posterior(define, "hudson_lynx_hare" if name == "predators" else None)
    for name, define in multimodal.MODELS.items()
}
# Those on which the search is timed. Discrete variables rule it out.
_SEARCHED = {name: POSTERIORS[name] for name in settings.MODELS if name not in MIXED}
# From a posterior to series of (chain, draw, series), their exact means, and those means' errors.
_Check = Callable[[Any], tuple[np.ndarray, Any, Any]]


def _check(name: str, database: PosteriorDB | None) -> _Check:
    if name == "predators":
        assert database is not None
        stan = np.dstack([*database.reference("hudson_lynx_hare-lotka_volterra").values()])
        truth = stan.mean(axis=(0, 1)), stan.std(axis=(0, 1)) / np.sqrt(stan[..., 0].size)
        return lambda p: (np.dstack([p[x] for x in ("theta", "z_init", "sigma")]), *truth)
    if name in multimodal.ORBITS:
        grid, probabilities = multimodal.orbit(name).exact()
        return lambda p: (p["log_period"].values[..., None], probabilities @ grid, 1e-6)
    if name == "twins":
        root, axis = multimodal.twin_axis()
        return lambda p: (
            p["x"].values @ np.linalg.solve(root @ root.T, axis)[:, None] > 0,
            0.75,
            0,
        )
    if name == "galaxy":
        return lambda p: (
            np.dstack([p["means"].values.max(-1) > 28, p["means"].values.argmax(-1) == 0]),
            [0.830, 1 / 3],
            [0.002, 0],
        )
    if name == "galaxy ordered":
        return lambda p: (p["means"].values[..., 2:] > 28, 0.830, 0.002)
    if name == "eggbox":
        return lambda p: (p["x"].values < 3 * np.pi, 0.3, 0)
    if name == "ridge":
        return lambda p: (np.diff(p["p"].values), 0, 0)
    model = MODELS[name].build(database)  # `signs`, whose sizes are the same in both copies
    own = pymc_mala.sample(10_000, model=model, random_seed=0, quiet=True, multistart=False)
    sizes = np.abs(own.posterior["loadings"].values)
    return lambda p: (np.abs(p["loadings"].values), sizes.mean(axis=(0, 1)), _errors(sizes))


def _errors(series: np.ndarray) -> np.ndarray:
    columns = np.moveaxis(series.astype(float), -1, 0)
    return np.array([x.std() / np.sqrt(float(az.ess(x, method="mean"))) for x in columns])


def _timed(action: Callable[[], Any]) -> tuple[Any, float]:
    began = time.process_time()
    return action(), time.process_time() - began


def _sample(seed: int, **options: Any) -> Any:
    return pymc_mala.sample(random_seed=seed, cores=1, quiet=True, **options)


def _renew_search(step: pymc_mala.KineticMALA) -> None:
    """Make a step's next run search for itself, as on a new model."""
    vars(step._sampler.target)["multistart"] = Multistart(step._sampler.target)


def _answers(name: str, database: PosteriorDB | None, seeds: int) -> list[str]:
    model, check, rows = MODELS[name].build(database), _check(name, database), []
    step = pymc_mala.KineticMALA(model=model)
    for seed in range(seeds):
        _renew_search(step)
        idata, seconds = _timed(partial(_sample, seed, step=step))
        report, (series, truth, error) = pymc_mala.diagnose(idata), check(idata.posterior)
        z = np.abs(series.mean(axis=(0, 1)) - truth) / np.hypot(_errors(series), error)
        rows.append(
            (z.max(), min(report.ess_bulk.value, report.ess_tail.value), report.ok, seconds)
        )
    z, ess, ok, seconds = np.transpose(rows)
    times = [number(median(seconds)), f"{seconds.max() / median(seconds):.1f}"]
    return [name, f"{z.max():.1f}", f"{ess.min():,.0f}", f"{seeds - ok.sum():.0f}", *times]


def _known_values(database: PosteriorDB | None) -> Iterator[tuple[str, Posterior, float, float]]:
    yield "galaxy", MODELS["galaxy"], -226.78, 0.02
    yield "eggbox", MODELS["eggbox"], 235.856, 0.0005
    yield "ridge", MODELS["ridge"], -4.9746, 0.0
    for with_age, value in (False, -257.23), (True, -259.86):
        model = Posterior(partial(multimodal.diabetes, with_age=with_age))
        yield "diabetes" + " with age" * with_age, model, value, 0.003
    values = {"still_walk": multimodal.still_walk_evidence()}
    if database is not None:
        values["schools"] = multimodal.schools_evidence()
        values["radon"] = multimodal.radon_evidence(database.data("radon_mn"))
    for name, value in values.items():
        for form in "centred", "non-centred":
            yield f"{name} {form}", POSTERIORS[f"{name} {form}"], value, 0.0


def _marginal_likelihoods(database: PosteriorDB | None, seeds: int) -> str:
    rows, covered = [], []
    for name, posterior, truth, error in _known_values(database):
        step = pymc_mala.KineticMALA(model=posterior.build(database))
        estimate = partial(pymc_mala.log_marginal_likelihood, step=step, quiet=True)
        runs = [_timed(partial(estimate, random_seed=seed)) for seed in range(seeds)]
        misses, ses, ok, seconds = np.transpose([(x.value - truth, x.se, x.ok, t) for x, t in runs])
        covered += list(np.abs(misses) < 2 * np.hypot(ses, error))
        figures = [f"{x:.3f}" for x in (truth, np.abs(misses).max(), median(ses))]
        rows.append([name, *figures, f"{seeds - ok.sum():.0f}", number(median(seconds))])
    header = ["model", "known value", "largest error", "standard error", "not ok", "seconds"]
    return f"{table(header, rows)}\n\nTwo standard errors covered {np.mean(covered):.0%}.\n"


class _TimedSearch(Multistart):
    """It counts its own CPU seconds, and notes whether it has changed any chain."""

    seconds, has_acted = 0.0, False

    def for_chain(self, *arguments: Any) -> Any:
        known, seconds = _timed(partial(super().for_chain, *arguments))
        self.seconds += seconds
        self.has_acted |= known is not None
        return known


def _verdict(name: str, idata: Any) -> tuple[float, str, str]:
    """Return a run's ESS, its findings, and its draws below each log scale's exact 5% point."""
    report = pymc_mala.diagnose(idata)
    necks = [f"{np.mean(x.of(idata.posterior) < x.low):.1%}" for x in log_scales(name)]
    kinds = ", ".join(dict.fromkeys(x.kind for x in report.findings)) or "none"
    return min(report.ess_bulk.value, report.ess_tail.value), kinds, ", ".join(necks)


def _cost(name: str, database: PosteriorDB | None, seed: int) -> tuple[list[float], list[str]]:
    """Return the times with the search over those without, and what both runs show.

    The times are for a new model, for a refit, and for an effective draw of that. Where the search
    changes no chain the draws are the same, so its own time is all the difference.
    """
    model = POSTERIORS[name].build(database)
    step, building = _timed(partial(pymc_mala.KineticMALA, model=model))
    brief = {"draws": 1, "tune": 1, "chains": 1, "compute_convergence_checks": False}
    building += _timed(partial(_sample, seed, step=step, multistart=False, **brief))[1]
    search, preparing = _timed(partial(_TimedSearch, step._sampler.target))
    vars(step._sampler.target)["multistart"] = search
    idata, seconds = _timed(partial(_sample, seed, step=step))
    plain = seconds - search.seconds
    ess, *seen = plain_ess, *plain_seen = _verdict(name, idata)
    if search.has_acted:
        idata, plain = _timed(partial(_sample, seed, step=step, multistart=False))
        plain_ess, *plain_seen = _verdict(name, idata)
    wait, refit = (building + preparing + seconds) / (building + plain), seconds / plain
    texts = [text for pair in zip(seen, plain_seen, strict=True) for text in pair]
    return [wait, refit, refit * plain_ess / ess], ["no" if search.has_acted else "yes", *texts]


def _costs(names: Sequence[str], database: PosteriorDB | None, seeds: int) -> str:
    rows, costs = [], []
    for name, seed in itertools.product(names, range(seeds)):
        ratios, texts = _cost(name, database, seed)
        costs.append(ratios)
        rows.append([name, *(f"{x:.2f}" for x in ratios), *texts])
        logging.getLogger(__name__).info(" | ".join(rows[-1]))
    for title, summary in ("geometric mean", geometric_mean), ("largest", max):
        rows.append([title, *(f"{summary(x):.2f}" for x in zip(*costs, strict=True)), *[""] * 5])
    header = ["model", "wait", "refit", "time per ESS", "same draws"]
    return table([*header, "findings", "without", "in the neck", "without"], rows) + "\n"


def study(part: str, names: Sequence[str] | None, database: PosteriorDB | None, seeds: int) -> str:
    """Return the table of one part: the answers, the evidence, or the search's cost."""
    load_kernel()
    with pm.Model():  # which compiles or loads the moves between modes
        multimodal.eggbox({})
        pymc_mala.log_marginal_likelihood(quiet=True)
    if part == "evidence":
        return _marginal_likelihoods(database, seeds)
    known = MODELS if part == "modes" else _SEARCHED
    names = [x for x in names or known if x in known and (database or not known[x].data)]
    if part == "search":
        lacking = [x for x, package in NEEDS.items() if find_spec(package) is None]
        return _costs([x for x in names if x not in lacking], database, seeds)
    header = ["model", "largest error, in standard errors", "least ESS", "runs with a finding"]
    rows = [_answers(name, database, seeds) for name in names]
    return table([*header, "seconds", "slowest over median"], rows) + "\n"
