"""The report that ``diagnose`` returns, and how it reads in a terminal and a notebook."""

import html
import itertools
import re
import textwrap
from dataclasses import dataclass, field

import numpy as np

_SHOWN = 8  # the most modes in a printed report


@dataclass(frozen=True)
class ChainReport:
    """One chain of one MALA or KineticMALA step, after warm-up."""

    chain: int
    block: int  # which of several such steps, in their order
    acceptance_rate: float
    target_accept: float
    step_size: float
    steps_per_draw: float
    n_nonfinite: int
    longest_stall: int
    lp: float  # the mean log density


@dataclass(frozen=True)
class ModeReport:
    """One mode that the search found."""

    label: int  # as in ``sample_stats["mode"]``
    share: float  # of the mass: by the draws if chains moved freely, and else by Laplace's method
    lp: float  # at its peak
    draws: int
    # Where it lies: each variable's mean over those draws. It is empty if there are none.
    mean: dict[str, np.ndarray] = field(compare=False, repr=False)


@dataclass(frozen=True)
class Worst:
    """The worst value of a measure, and the parameter that has it. NaN if it has no value."""

    value: float
    variable: str | None


@dataclass(frozen=True)
class Finding:
    """One kind of trouble. ``chains`` is empty if it belongs to the run as a whole."""

    kind: str
    message: str
    advice: str
    chains: tuple[int, ...] = ()
    cause: str = ""


@dataclass(frozen=True, repr=False)
class Report:
    """What ``diagnose`` found."""

    chains: tuple[ChainReport, ...]
    ess_bulk: Worst
    ess_tail: Worst
    r_hat: Worst
    ess_per_gradient: float
    ess_per_second: float
    findings: tuple[Finding, ...]
    remarks: tuple[str, ...] = ()
    modes: tuple[ModeReport, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether there are no findings."""
        return not self.findings

    def _causes(self) -> dict[str, list[str]]:
        """Return each cause's lines: what was seen, and then each piece of advice once."""
        lines = {}
        for cause, group in itertools.groupby(self.findings, lambda finding: finding.cause):
            messages, advice = zip(*[(each.message, each.advice) for each in group], strict=True)
            lines[cause] = [" ".join(messages), *dict.fromkeys(advice)]
        return lines | ({"Note": list(self.remarks)} if self.remarks else {})

    def _verdict(self) -> str:
        count = len(self.findings)
        return f"{count} problem{'s' * (count > 1)} found" if count else "No problems found"

    def _chain_table(self) -> list[list[str]]:
        blocks = any(chain.block for chain in self.chains)
        header = ["chain", "acceptance", "target", "step size", "steps/draw", "non-finite"]
        return [[*header, "longest stall", "mean lp"]] + [
            [
                f"{chain.chain} (block {chain.block})" if blocks else str(chain.chain),
                f"{chain.acceptance_rate:.3f}",
                f"{chain.target_accept:.3f}",
                f"{chain.step_size:.3g}",
                f"{chain.steps_per_draw:.0f}",
                str(chain.n_nonfinite),
                str(chain.longest_stall),
                f"{chain.lp:,.1f}",
            ]
            for chain in self.chains
        ]

    def _mode_table(self) -> list[list[str]]:
        """List the largest modes, with the parameter whose mean varies most between them."""
        shown = self.modes[:_SHOWN]
        rows = [[str(x.label), f"{x.share:.3g}", f"{x.lp:,.1f}", str(x.draws)] for x in shown]
        header, visited = ["mode", "share", "peak lp", "draws"], [x.mean for x in shown if x.mean]
        if len(visited) > 1:
            spreads = {name: np.std([x[name] for x in visited], axis=0) for name in visited[0]}
            name = max(spreads, key=lambda name: np.max(spreads[name], initial=0))
            place = np.unravel_index(np.argmax(spreads[name]), np.shape(spreads[name]))
            header.append(name + (str([int(i) for i in place]) if place else ""))
            for row, mode in zip(rows, shown, strict=True):
                row.append(f"{mode.mean[name][place]:.4g}" if mode.mean else "")
        return [header, *rows]

    def _overall_table(self) -> list[list[str]]:
        return [
            ["worst bulk ESS", f"{self.ess_bulk.value:,.0f}", self.ess_bulk.variable or ""],
            ["worst tail ESS", f"{self.ess_tail.value:,.0f}", self.ess_tail.variable or ""],
            ["worst R-hat", f"{self.r_hat.value:.3f}", self.r_hat.variable or ""],
            ["ESS per gradient", f"{self.ess_per_gradient:.3g}", ""],
            ["ESS per second", f"{self.ess_per_second:,.1f}", ""],
        ]

    def __repr__(self) -> str:
        parts = [self._verdict(), _text(self._chain_table()), _text(self._overall_table())]
        parts += [_text(self._mode_table())] if self.modes else []
        for cause, lines in self._causes().items():
            parts.append("\n".join([f"{cause}:", *map(_bullet, lines)]))
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        parts = [f"<p><b>{self._verdict()}</b></p>", _html(self._chain_table(), header=True)]
        parts.append(_html(self._overall_table(), header=False))
        parts += [_html(self._mode_table(), header=True)] if self.modes else []
        for cause, lines in self._causes().items():
            items = "".join(f"<li>{html.escape(line)}</li>" for line in lines)
            parts.append(f"<p><b>{html.escape(cause)}</b></p><ul>{items}</ul>")
        return f"<div>{''.join(parts)}</div>"


def _bullet(text: str) -> str:
    """Wrap a paragraph, and keep each call on one line, so that it can be pasted."""
    whole = re.sub("`.*?`", lambda call: call[0].replace(" ", "\0"), text)
    lines = textwrap.wrap(whole, 86, break_long_words=False, break_on_hyphens=False)
    return "- " + "\n  ".join(lines).replace("\0", " ")


def _text(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [[row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows]
    return "\n".join("  ".join(line).rstrip() for line in lines)


def _html(rows: list[list[str]], header: bool) -> str:
    lines = []
    for index, row in enumerate(rows):
        tag = "th" if header and index == 0 else "td"
        lines.append("".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row))
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"
