"""Turn a comparison's records into Markdown tables and a chart."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any, NamedTuple

from matplotlib.figure import Figure

LARGEST_R_HAT = 1.01


def number(value: float) -> str:
    """Format to three significant figures."""
    if not math.isfinite(value):
        return "–"
    return f"{float(f'{value:.3g}'):,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Format a Markdown table."""
    lines = [header, ["---"] + ["--:"] * (len(header) - 1), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


class Ratios(NamedTuple):
    """Our score over a peer's for each model, and the models where the peer did not converge."""

    values: Mapping[str, float]
    unconverged: Collection[str] = ()


def summary(ratios: Mapping[str, float], unconverged: Collection[str] = ()) -> str:
    """Describe the ratios on which the peer finished and converged, and name the other models."""
    counted = {
        model: ratio
        for model, ratio in ratios.items()
        if math.isfinite(ratio) and model not in unconverged
    }
    text = "no model counts"
    if counted:
        worst = min(counted, key=lambda model: counted[model])
        mean = number(geometric_mean(counted.values()))
        text = (
            f"geometric mean {mean} over {len(counted)}, lowest {number(counted[worst])} ({worst})"
        )
    others = [model for model in ratios if model not in counted]
    return f"{text}. Left out: {', '.join(others)}" if others else text


# For each table: the field, its title, how the seeds are combined, and the format.
_TABLES: list[tuple[str, str, Callable[[list[float]], float], Callable[[float], str]]] = [
    ("score", "Score: ESS per second", median, number),
    ("seconds", "Seconds", median, number),
    ("wait", "Seconds with compiling, which nutpie's two adaptations share", median, number),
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

    def converged(self, models: Sequence[str], samplers: Sequence[str]) -> bool:
        """Return whether any of the pairs converged on every seed that it finished."""
        r_hats = [self.value(m, s, "r_hat", max) for m in models for s in samplers]
        return any(r_hat <= LARGEST_R_HAT for r_hat in r_hats)

    def score(self, model: str, sampler: str) -> str:
        """Format a score, with a star for each seed that did not converge."""
        return self._cell(model, sampler, "score", median, number)

    def _cell(self, model: str, sampler: str, field: str, combine: Any, form: Any) -> str:
        record = self.records.get((model, sampler))
        if record is None or not record["runs"]:
            return record["status"] if record else "–"
        text = form(self.value(model, sampler, field, combine))
        if field == "score":
            text += "\\*" * sum(run["r_hat"] > LARGEST_R_HAT for run in record["runs"])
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


def chart(sets: Mapping[str, Ratios], path: Path) -> None:
    """Draw each model's ratio to its best peer, sorted within groups, with a line at 1."""
    groups = {k: {m: r for m, r in x.values.items() if math.isfinite(r)} for k, x in sets.items()}
    figure = Figure(figsize=(7.5, 1.2 + 0.24 * sum(len(g) + 1 for g in groups.values())))
    figure.set_layout_engine("constrained")
    heights = [max(1, len(group)) for group in groups.values()]
    axes = figure.subplots(len(groups), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for axis, (title, ratios) in zip(axes, groups.items(), strict=True):
        models = sorted(ratios, key=lambda model: ratios[model])
        colours = ["#b7cde3" if model in sets[title].unconverged else "#0b5394" for model in models]
        bars = axis.barh(models, [ratios[model] - 1 for model in models], left=1, color=colours)
        axis.bar_label(bars, [number(ratios[model]) for model in models], padding=3, fontsize=8)
        axis.axvline(1, color="black")
        axis.set_title(title, loc="left", fontsize=10)
        axis.spines[["top", "right"]].set_visible(False)
    shown = [1, *[ratio for group in groups.values() for ratio in group.values()]]
    axes[-1].set(xscale="log", xlim=(0.7 * min(shown), 2 * max(shown)))
    axes[-1].xaxis.set_major_formatter("{x:g}")
    axes[-1].set_xlabel(
        "Effective draws per second of sample(), as a multiple of the peer's.\n"
        "A bar is pale if the peer did not converge."
    )
    figure.savefig(path, dpi=110)
