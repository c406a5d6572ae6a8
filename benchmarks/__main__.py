"""The benchmark's command line."""

import argparse
import logging
from importlib.metadata import version
from pathlib import Path

from benchmarks import accuracy, costs, scaling
from benchmarks.compare import Options, compare
from benchmarks.models import MIXED, POSTERIORS, SUITE
from benchmarks.posteriordb import PosteriorDB
from benchmarks.report import Comparison
from benchmarks.samplers import FOR_MIXED_MODELS, SAMPLERS

_QUICK_MODELS = ("pima", "schools", "arK")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks", description="Benchmark pymc-mala.")
    add = parser.add_argument
    studies = ["compare", "accuracy", "costs", "scaling", "reuse"]
    add("study", nargs="?", default="compare", choices=studies)
    add("--posteriordb", type=Path, help="a checkout; without it, models that need one are skipped")
    add("--quick", action="store_true", help="three small models and one seed")
    add("--models", nargs="+", choices=list(POSTERIORS), metavar="MODEL")
    add("--samplers", nargs="+", choices=list(SAMPLERS), default=list(SAMPLERS), metavar="SAMPLER")
    add("--seeds", type=int, help="default: 3 to compare, 5 for accuracy")
    add("--cap", type=float, default=60, help="seconds a run (default: 60), doubled on volatility")
    add("--jobs", type=int, default=1, help="runs at a time, each on a core of its own")
    add("--output", type=Path, default=Path("build/benchmarks"), help="folder for the results")
    return parser


def main() -> None:
    """Run one study, print its tables, and save them with its chart."""
    parser = _parser()
    args = parser.parse_args()
    try:
        database = PosteriorDB(args.posteriordb) if args.posteriordb else None
    except FileNotFoundError as error:
        parser.error(str(error))
    names = args.models or list(_QUICK_MODELS if args.quick else POSTERIORS)
    if database is None and (skipped := [name for name in names if POSTERIORS[name].data]):
        print(f"Without --posteriordb, these are skipped: {', '.join(skipped)}")
        names = [name for name in names if name not in skipped]
    seeds = args.seeds or (1 if args.quick else 5 if args.study == "accuracy" else 3)
    suite = [name for name in names if name in SUITE]
    args.output.mkdir(parents=True, exist_ok=True)
    progress = logging.getLogger("benchmarks")
    progress.addHandler(logging.StreamHandler())
    progress.setLevel(logging.INFO)

    if args.study == "compare":
        pairs = [
            (name, sampler)
            for name in names
            for sampler in args.samplers
            if name not in MIXED or sampler in FOR_MIXED_MODELS
        ]
        root = str(args.posteriordb.resolve()) if database else None
        options = Options(seeds, args.cap, args.jobs, root)
        comparison = Comparison(compare(pairs, options, args.output / "runs.jsonl"))
        comparison.chart(args.output / "scores.png")
        text = comparison.markdown()
    elif args.study == "accuracy":
        text = accuracy.study(suite, database, seeds)
    elif args.study == "costs":
        text = costs.study(suite, database)
    elif args.study == "scaling":
        text = scaling.study(args.output, args.quick)
    else:
        from benchmarks import reuse  # imports JAX

        text = reuse.study()
    text += "\n" + ", ".join(f"{p} {version(p)}" for p in ("pymc", "numba", "nutpie", "blackjax"))
    (args.output / f"{args.study}.md").write_text(text + "\n")
    print(text)


if __name__ == "__main__":
    main()
