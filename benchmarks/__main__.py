"""The benchmark's command line."""

import argparse
import logging
from collections.abc import Sequence
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from benchmarks import (
    accuracy,
    building,
    checks,
    contests,
    costs,
    everyday,
    evidence_peers,
    far,
    growth,
    libraries,
    modes,
    ode,
    predictive,
    scaling,
    settings,
    store,
    waiting,
)
from benchmarks.compare import Entry, Options, compare, cores
from benchmarks.models import NEEDS, POSTERIORS, SUITE
from benchmarks.posteriordb import PosteriorDB
from benchmarks.report import Comparison
from benchmarks.samplers import KINETIC, NUTPIE, SAMPLERS

_QUICK_MODELS = "pima", "schools", "arK"
_STUDIES = [
    "compare",
    "waiting",
    "libraries",
    "predictive",
    "ode",
    "tall",
    "growth",
    "building",
    "checks",
    "accuracy",
    "defaults",
    "funnels",
    "far",
    "modes",
    "evidence",
    "evidence-peers",
    "search",
    "store",
    "coverage",
    "costs",
    "scaling",
    "reuse",
]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks", description="Benchmark pymc-mala.")
    add = parser.add_argument
    add("study", nargs="?", default="compare", choices=_STUDIES)
    add("--posteriordb", type=Path, help="a checkout; without it, models that need one are skipped")
    add("--quick", action="store_true", help="a few small models and one seed")
    add("--models", nargs="+", metavar="MODEL")
    add("--samplers", nargs="+", choices=list(SAMPLERS), metavar="SAMPLER")
    add(
        "--seeds",
        type=int,
        help="default: 3; 1 for search; 5 for accuracy; 20 for far, funnels, modes, evidence; "
        "200 for coverage",
    )
    plainer = list(settings.PLAINER)
    add("--against", nargs="+", choices=plainer, default=plainer, help="for the defaults study")
    steps = ["MALA", "KineticMALA"]
    add("--steps", nargs="+", choices=steps, default=steps, help="for accuracy and defaults")
    add("--cap", type=float, default=60, help="seconds a run (default: 60)")
    add("--patience", type=float, default=5, help="seconds of runs after which no seed follows")
    jobs = range(1, len(cores()) + 1)
    add("--jobs", type=int, choices=jobs, default=1, help="models that compare runs at once")
    add("--output", type=Path, default=Path("build/benchmarks"), help="folder for the results")
    return parser


def _chosen(args: Any, names: Sequence[str]) -> list[str]:
    """Return those of a study's models that were asked for, and whose data are at hand."""
    wanted = args.models or (_QUICK_MODELS if args.quick else names)
    names = [name for name in names if name in wanted]
    lacking = [name for name in names if name in POSTERIORS and POSTERIORS[name].data]
    if lacking and not args.posteriordb:
        print(f"Without --posteriordb, these are skipped: {', '.join(lacking)}")
    needs = {name: NEEDS[name] for name in names if name in NEEDS}
    absent = [name for name, package in needs.items() if find_spec(package) is None]
    for name in absent:
        print(f"Without {needs[name]}, {name} is skipped.")
    return [name for name in names if name not in absent + ([] if args.posteriordb else lacking)]


def _compare(args: Any, options: Options) -> str:
    sets = {kind: names for kind, known in contests.SETS.items() if (names := _chosen(args, known))}
    plan: dict[str, Entry] = {}
    for kind, names in sets.items():
        for name in names:
            for model, entry in contests.plan(kind, name).items():
                plan.setdefault(model, entry._replace(samplers=args.samplers or entry.samplers))
    result = Comparison(compare(plan, options, args.output / "runs.jsonl"))
    return contests.report(result, sets, args.output / "scores.png")


def _study(args: Any, database: PosteriorDB | None) -> str:
    root = str(args.posteriordb.resolve()) if database else None

    def seeds(default: int) -> int:
        return args.seeds or (1 if args.quick else default)

    options = Options(seeds(3), args.cap, args.patience, root, args.jobs)
    match args.study:
        case "compare":
            return _compare(args, options)
        case "waiting":
            names = ["walk centred"] if args.quick else _chosen(args, waiting.MODELS)
            return waiting.study(args.models or names, root, 3 * args.cap, seeds(3))
        case "libraries":
            return libraries.study(args.quick, 5 * args.cap, seeds(3))
        case "predictive":
            names = ["veteran"] if args.quick else _chosen(args, list(everyday.MODELS))
            return predictive.study(names, 3 * args.cap, seeds(3))
        case "ode":
            return ode.study(database)
        case "tall":
            plan = {"tall_logistic": Entry(args.samplers or [KINETIC, NUTPIE], allowance=15)}
            return Comparison(compare(plan, options, args.output / "tall.jsonl")).details() + "\n"
        case "growth":
            return growth.study(args.quick)
        case "building":
            return building.study(args.quick)
        case "checks":
            return checks.study(_chosen(args, checks.MODELS), database, seeds(1))
        case "accuracy":
            return accuracy.study(_chosen(args, accuracy.MODELS), database, seeds(5), args.steps)
        case "defaults":
            return settings.defaults(
                _chosen(args, settings.MODELS), database, seeds(3), args.against, args.steps
            )
        case "funnels":
            return settings.funnels(args.models or settings.FUNNELS, database, seeds(20))
        case "far":
            return far.study(seeds(20))
        case "modes" | "evidence" | "search":
            wanted = args.models or (["eggbox", "pima"] if args.quick else None)
            count = seeds(1 if args.study == "search" else 20)
            return modes.study(args.study, wanted, database, count)
        case "evidence-peers":
            return evidence_peers.study(args.cap)
        case "store":
            return store.study(args.quick)
        case "coverage":
            return store.coverage(seeds(200) + args.quick) + "\n"
        case "costs":
            return costs.study(_chosen(args, list(SUITE)), database)
        case "scaling":
            return scaling.study(args.output, args.quick)
    from benchmarks import reuse  # imports JAX

    return reuse.study()


def main() -> None:
    """Run one study, print its tables, and save them with any chart."""
    parser = _parser()
    args = parser.parse_args()
    if unknown := set(args.models or ()) - {
        *POSTERIORS,
        *modes.MODELS,
        *contests.SETS["hard"],
        *contests.SETS["fields"],
    }:
        parser.error(f"There are no models {sorted(unknown)}.")
    try:
        database = PosteriorDB(args.posteriordb) if args.posteriordb else None
    except FileNotFoundError as error:
        parser.error(str(error))
    args.output.mkdir(parents=True, exist_ok=True)
    progress = logging.getLogger("benchmarks")
    progress.addHandler(logging.StreamHandler())
    progress.setLevel(logging.INFO)
    text = _study(args, database)
    text += "\n" + ", ".join(f"{p} {version(p)}" for p in ("pymc", "numba", "nutpie", "blackjax"))
    (args.output / f"{args.study}.md").write_text(text + "\n")
    print(text)


if __name__ == "__main__":
    main()
