"""Turn a comparison's records into Markdown tables and a chart."""

import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any

from matplotlib.figure import Figure

from benchmarks import samplers
from benchmarks.models import SUITE

Records = Sequence[dict[str, Any]]


def number(value: float) -> str:
    """Format to three significant figures."""
    if not math.isfinite(value):
        return "–"
    return f"{float(f'{value:.3g}'):,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Format a Markdown table."""
    lines = [header, ["---"] + ["--:"] * (len(header) - 1), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _first(values: list[float]) -> float:
    return values[0]  # only a process's first run compiles


# For each table: the field, its title, how the seeds are combined, and the format.
_TABLES: list[tuple[str, str, Callable[[list[float]], float], Callable[[float], str]]] = [
    ("score", "Score: ESS per second", median, number),
    ("ess_per_gradient", "ESS per 1,000 gradients", median, lambda value: number(1000 * value)),
    ("r_hat", "Largest R-hat of any seed", max, "{:.3f}".format),
    ("error", "Largest error against the reference, in standard errors", max, number),
    ("compile", "Seconds outside sampling: compilation and conversion", _first, number),
    ("to_result", "Seconds from call to result", _first, number),
    ("megabytes", "Peak memory of the process, MB", _first, number),
]


class Comparison:
    """The records by model and sampler."""

    def __init__(self, records: Records) -> None:
        self.records = {(record["model"], record["sampler"]): record for record in records}
        self.models = list(dict.fromkeys(record["model"] for record in records))
        self.samplers = [s for s in samplers.SAMPLERS if any(r["sampler"] == s for r in records)]

    def value(self, model: str, sampler: str, field: str, combine: Any = median) -> float:
        """Return a figure, or NaN if no run of the pair finished."""
        runs = self.records.get((model, sampler), {}).get("runs")
        return combine([run[field] for run in runs]) if runs else math.nan

    def _cell(self, model: str, sampler: str, field: str, combine: Any, form: Any) -> str:
        record = self.records.get((model, sampler))
        if record is None or not record["runs"]:
            return record["status"] if record else "–"
        text = form(self.value(model, sampler, field, combine))
        if field == "score":
            text += "\\*" * sum(run["r_hat"] > 1.01 for run in record["runs"])
            text += "" if record["status"] == "done" else f" (then {record['status']})"
        return text

    def _ratio(self, ours: str, peers: Sequence[str], field: str = "score") -> list[str]:
        """Compare with the best of the peers, on each suite model where both sides finished."""
        ratios = {}
        for model in self.models:
            combine = _first if field == "to_result" else median
            mine = self.value(model, ours, field, combine)
            theirs = [self.value(model, peer, field, combine) for peer in peers]
            theirs = [value for value in theirs if value > 0]
            if model in SUITE and theirs and mine > 0:
                ratios[model] = min(theirs) / mine if field == "to_result" else mine / max(theirs)
        if not ratios:
            return []
        worst = min(ratios, key=lambda model: ratios[model])
        against = peers[0] if len(peers) == 1 else "best of " + ", ".join(peers)
        measure = {"score": "score", "to_result": "time to result"}.get(field, "ESS per gradient")
        summary = number(geometric_mean(ratios.values())), f"{number(ratios[worst])} ({worst})"
        return [f"{ours} against {against}", measure, *summary, str(len(ratios))]

    def markdown(self) -> str:
        """Return the ratios, then a table for each measure."""
        nutpie = samplers.NUTPIE, samplers.NUTPIE_LOW_RANK
        ratios = [
            self._ratio(samplers.KINETIC, nutpie),
            self._ratio(samplers.MALA, nutpie),
            self._ratio(samplers.MALA, [samplers.BLACKJAX]),
            self._ratio(samplers.KINETIC, [samplers.NUTS]),
            self._ratio(samplers.KINETIC_STEP, [samplers.NUTS]),
            self._ratio(samplers.MALA_STEP, [samplers.NUTS]),
            self._ratio(samplers.KINETIC, [samplers.MALA], "ess_per_gradient"),
            self._ratio(samplers.KINETIC, [*nutpie, samplers.NUTS], "to_result"),
            self._ratio(samplers.MALA, [*nutpie, samplers.NUTS], "to_result"),
        ]
        header = ["Times better", "in", "geometric mean", "lowest", "models"]
        parts = ["### Ratios", table(header, filter(None, ratios))]
        for field, title, combine, form in _TABLES:
            rows = [
                [model, *(self._cell(model, s, field, combine, form) for s in self.samplers)]
                for model in self.models
            ]
            parts += [f"### {title}", table(["", *self.samplers], rows)]
        return "\n\n".join(parts) + "\n"

    def chart(self, path: Path) -> None:
        """Draw each model's scores on a log scale."""
        figure = Figure(figsize=(9, 1.6 + 0.36 * len(self.models)), layout="constrained")
        axis = figure.subplots()
        for sampler in self.samplers:
            color, marker = _STYLES[sampler]
            axis.scatter([], [], color=color, marker=marker, label=sampler)
            for row, model in enumerate(self.models):
                face = "none" if self.value(model, sampler, "r_hat") > 1.01 else color
                score = self.value(model, sampler, "score")
                axis.scatter(score, row, s=50, marker=marker, facecolors=face, edgecolors=color)
        scores = [score for pair in self.records if (score := self.value(*pair, "score")) > 0]
        axis.set_xlim(min(scores, default=1) / 2, max(scores, default=1) * 2)
        axis.set(xscale="log", yticks=range(len(self.models)), yticklabels=self.models)
        axis.set_xlabel(
            "smallest bulk or tail ESS per second, warm-up included\n"
            "(hollow: median R-hat above 1.01; absent: over the time cap, or cannot run the model)"
        )
        axis.invert_yaxis()
        axis.grid(alpha=0.3)
        axis.set_axisbelow(True)
        figure.legend(loc="outside upper center", ncols=5, frameon=False, fontsize=9)
        figure.savefig(path, dpi=110)


_STYLES = {
    samplers.KINETIC: ("#0b5394", "o"),
    samplers.MALA: ("#6fa8dc", "o"),
    samplers.KINETIC_STEP: ("#0b5394", "d"),
    samplers.MALA_STEP: ("#6fa8dc", "d"),
    samplers.NUTS: ("#cc0000", "s"),
    samplers.NUTPIE: ("#e69138", "^"),
    samplers.NUTPIE_LOW_RANK: ("#b45f06", "v"),
    samplers.BLACKJAX: ("#6aa84f", "P"),
    samplers.METROPOLIS: ("#777777", "X"),
}
