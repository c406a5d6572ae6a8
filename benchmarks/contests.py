"""The sets of posteriors: who runs on each, and how each is scored."""

import math
from collections.abc import Sequence

from benchmarks import everyday, fields
from benchmarks.models import FORMS, HARD, MIXED, POSTERIORS, SUITE
from benchmarks.report import Comparison, number, summary, table
from benchmarks.samplers import KINETIC, MALA_STEP, NUTPIES, NUTS

SETS = {
    "suite": list(SUITE),
    "hard": HARD,
    "fields": list(fields.MODELS),
    "everyday": list(everyday.MODELS),
    "mixed": MIXED,
}
TITLES = {
    "suite": "Twelve posteriors, against nutpie",
    "hard": "Hard posteriors in our worse form, against nutpie in its better one",
    "fields": "Gaussian fields in our worse form, against nutpie in its better one",
    "everyday": "Everyday models, against nutpie",
    "mixed": "Discrete variables, against PyMC's default steps",
}
_IN_BOTH_FORMS = "hard", "fields"


def _forms(name: str) -> list[str]:
    """Return a hard posterior's forms, by the suite's name for any that is in it."""
    own = {posterior: key for key, posterior in SUITE.items()}
    return [own.get(POSTERIORS[f"{name} {form}"], f"{name} {form}") for form in FORMS]


def plan(kind: str, name: str) -> dict[str, list[str]]:
    """Return the samplers to run on each form of a posterior."""
    if kind == "suite":
        return {name: [KINETIC, MALA_STEP, *NUTPIES, NUTS]}
    if kind == "everyday":
        return {name: [KINETIC, *NUTPIES]}
    if kind in _IN_BOTH_FORMS:
        return {form: [KINETIC, *NUTPIES] for form in _forms(name)}
    return {name: [KINETIC, NUTS], f"{name} marginalised": [KINETIC, *NUTPIES]}


def _row(result: Comparison, kind: str, name: str) -> tuple[float, list[str]]:
    if kind == "suite":
        peer = result.best([name], NUTPIES)
        pairs = [(name, KINETIC), peer, (name, MALA_STEP), (name, NUTS)]
    elif kind == "everyday":
        pairs = [(name, KINETIC), peer := result.best([name], NUTPIES)]
    elif kind in _IN_BOTH_FORMS:
        forms = _forms(name)
        pairs = [*[(form, KINETIC) for form in forms], *[result.best([f], NUTPIES) for f in forms]]
        peer = result.best(forms, NUTPIES)
    else:
        peer, marginal = (name, NUTS), f"{name} marginalised"
        pairs = [(name, KINETIC), peer, (marginal, KINETIC)]
        pairs.append(result.best([marginal], NUTPIES))
    ours = [result.value(*pair) for pair in pairs[: 2 if kind in _IN_BOTH_FORMS else 1]]
    ratio = math.nan if any(map(math.isnan, ours)) else min(ours) / result.value(*peer)
    return ratio, [name, number(ratio), *[result.score(*pair) for pair in pairs]]


_HEADERS = {
    "suite": ["`sample()`", "nutpie", "`pm.sample(step=MALA())`", "PyMC's NUTS"],
    "hard": ["centred", "non-centred", "nutpie, centred", "nutpie, non-centred"],
    "fields": ["centred", "non-centred", "nutpie, centred", "nutpie, non-centred"],
    "everyday": ["`sample()`", "nutpie"],
    "mixed": ["`sample()`", "PyMC", "marginalised", "nutpie, marginalised"],
}


def scored(result: Comparison, kind: str, names: Sequence[str]) -> tuple[dict[str, float], str]:
    """Return each posterior's ratio to its peer, and the set's table."""
    rows = {name: _row(result, kind, name) for name in names}
    ratios = {name: ratio for name, (ratio, _) in rows.items()}
    parts = [
        f"### {TITLES[kind]}",
        table(["", "ratio", *_HEADERS[kind]], [r for _, r in rows.values()]),
    ]
    parts.append(f"`sample()`: {summary(ratios)}.")
    if kind == "suite":
        through = {name: result.value(name, MALA_STEP) / result.value(name, NUTS) for name in names}
        parts.append(f"`pm.sample(step=MALA())` against PyMC's NUTS: {summary(through)}.")
    return ratios, "\n\n".join(parts)
