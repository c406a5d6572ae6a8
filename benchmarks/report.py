"""Turn a comparison's records into Markdown tables and a chart."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any

from matplotlib.figure import Figure


def number(value: float) -> str:
    """Format to three significant figures."""
    if not math.isfinite(value):
        return "–"
    return f"{float(f'{value:.3g}'):,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Format a Markdown table."""
    lines = [header, ["---"] + ["--:"] * (len(header) - 1), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def summary(ratios: Mapping[str, float]) -> str:
    """Describe some ratios, by model, in a few words."""
    known = {model: ratio for model, ratio in ratios.items() if math.isfinite(ratio)}
    if not known:
        return "no model was run by both"
    worst = min(known, key=lambda model: known[model])
    mean = number(geometric_mean(known.values()))
    return f"geometric mean {mean} over {len(known)}, lowest {number(known[worst])} ({worst})"


# For each table: the field, its title, how the seeds are combined, and the format.
_TABLES: list[tuple[str, str, Callable[[list[float]], float], Callable[[float], str]]] = [
    ("score", "Score: ESS per second", median, number),
    ("seconds", "Seconds", median, number),
    ("ess_per_gradient", "ESS per 1,000 gradients", median, lambda value: number(1000 * value)),
    ("ess", "Smallest ESS of any seed", min, number),
    ("r_hat", "Largest R-hat of any seed", max, "{:.3f}".format),
    ("error", "Largest error against the known answer, in standard errors", max, number),
]


class Comparison:
    """The records by model and sampler."""

    def __init__(self, records: Sequence[dict[str, Any]]) -> None:
        self.records = {(record["model"], record["sampler"]): record for record in records}
        self.models = list(dict.fromkeys(record["model"] for record in records))
        self.samplers = list(dict.fromkeys(record["sampler"] for record in records))

    def value(self, model: str, sampler: str, field: str = "score", combine: Any = median) -> float:
        """Return a figure, or NaN if no run of the pair finished."""
        runs = self.records.get((model, sampler), {}).get("runs")
        return combine([run[field] for run in runs]) if runs else math.nan

    def best(self, models: Sequence[str], samplers: Sequence[str]) -> tuple[str, str]:
        """Return the pair with the highest score."""
        pairs = [(model, sampler) for model in models for sampler in samplers]
        return max(pairs, key=lambda pair: self.value(*pair) if self.value(*pair) > 0 else 0)

    def score(self, model: str, sampler: str) -> str:
        """Format a score, with a star for each seed that did not converge."""
        return self._cell(model, sampler, "score", median, number)

    def _cell(self, model: str, sampler: str, field: str, combine: Any, form: Any) -> str:
        record = self.records.get((model, sampler))
        if record is None or not record["runs"]:
            return record["status"] if record else "–"
        text = form(self.value(model, sampler, field, combine))
        if field == "score":
            text += "\\*" * sum(run["r_hat"] > 1.01 for run in record["runs"])
        return text

    def details(self) -> str:
        """Return a table for each measure."""
        parts = []
        for field, title, combine, form in _TABLES:
            rows = [
                [model, *(self._cell(model, s, field, combine, form) for s in self.samplers)]
                for model in self.models
            ]
            parts += [f"### {title}", table(["", *self.samplers], rows)]
        return "\n\n".join(parts)


def chart(groups: Mapping[str, Mapping[str, float]], path: Path) -> None:
    """Draw each model's ratio to its best peer, sorted within groups, with a line at 1."""
    groups = {k: {m: r for m, r in g.items() if math.isfinite(r)} for k, g in groups.items()}
    figure = Figure(figsize=(7.5, 1.2 + 0.24 * sum(len(g) + 1 for g in groups.values())))
    figure.set_layout_engine("constrained")
    heights = [max(1, len(group)) for group in groups.values()]
    axes = figure.subplots(len(groups), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for axis, (title, ratios) in zip(axes, groups.items(), strict=True):
        models = sorted(ratios, key=lambda model: ratios[model])
        bars = axis.barh(models, [ratios[model] - 1 for model in models], left=1, color="#0b5394")
        axis.bar_label(bars, [number(ratios[model]) for model in models], padding=3, fontsize=8)
        axis.axvline(1, color="black")
        axis.set_title(title, loc="left", fontsize=10)
        axis.spines[["top", "right"]].set_visible(False)
    shown = [1, *[ratio for group in groups.values() for ratio in group.values()]]
    axes[-1].set(xscale="log", xlim=(0.7 * min(shown), 2 * max(shown)))
    axes[-1].xaxis.set_major_formatter("{x:g}")
    axes[-1].set_xlabel("times the best peer's effective draws per second, for sample()")
    figure.savefig(path, dpi=110)
