"""The sets of posteriors: who runs on each, and how each is scored."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from benchmarks import everyday, fields, gallery, large, smoothing
from benchmarks.compare import Entry
from benchmarks.models import FORMS, HARD, MIXED, POSTERIORS, SUITE
from benchmarks.report import Comparison, Ratios, chart, number, summary, table
from benchmarks.samplers import KINETIC, MALA_STEP, NUTPIES, NUTS

SETS = {
    "suite": list(SUITE),
    "hard": HARD,
    "fields": list(fields.MODELS),
    "everyday": list(everyday.MODELS),
    "large": list(large.MODELS),
    "mixed": MIXED,
    "slow": ["transitions", "sarimax", "sarimax unbounded", "newton", "panels", *smoothing.MODELS],
    "equations": ["stiff", "doses"],
    "gallery": [name for name in gallery.MODELS if name != "doses"],
}
TITLES = {
    "suite": "Common posteriors, against nutpie",
    "hard": "Hierarchies and series: our slower form against nutpie's faster one",
    "fields": "Gaussian fields: our slower form against nutpie's faster one",
    "everyday": "Everyday models, against nutpie",
    "large": "Large models, against nutpie",
    "mixed": "Discrete variables, against PyMC's default steps",
    "slow": "Matrix functions, loops and smoothing priors, against nutpie",
    "equations": "Differential equations, against PyMC's NUTS",
    "gallery": "Further fields, against nutpie",
}
_IN_BOTH_FORMS = "hard", "fields"
# The sets that are run as they are written, and the multiple of the usual cap that each has.
_IN_ONE_FORM = {"everyday": 1, "slow": 5, "gallery": 2, "large": large.ALLOWANCE}
_FIELD_ALLOWANCE = 2.5  # few runs of nutpie on a field end within the usual cap


def _forms(name: str) -> list[str]:
    """Return a hard posterior's forms, by the suite's name for any that is in it."""
    own = {posterior: key for key, posterior in SUITE.items()}
    return [own.get(POSTERIORS[f"{name} {form}"], f"{name} {form}") for form in FORMS]


def plan(kind: str, name: str) -> dict[str, Entry]:
    """Return the samplers to run on each form of a posterior."""
    usual = [KINETIC, *NUTPIES]
    if kind == "suite":
        return {name: Entry([KINETIC, MALA_STEP, *NUTPIES, NUTS])}
    if kind == "equations":
        return {name: Entry([KINETIC, NUTS], 5)}
    if kind in _IN_ONE_FORM:
        return {name: Entry(usual, _IN_ONE_FORM[kind])}
    if kind in _IN_BOTH_FORMS:
        allowance = _FIELD_ALLOWANCE if kind == "fields" else 1
        return {form: Entry(usual, allowance) for form in _forms(name)}
    return {name: Entry([KINETIC, NUTS]), f"{name} marginalised": Entry(usual)}


def _row(result: Comparison, kind: str, name: str) -> tuple[float, list[str]]:
    if kind == "suite":
        peer = result.best([name], NUTPIES)
        pairs = [(name, KINETIC), peer, (name, MALA_STEP), (name, NUTS)]
    elif kind == "equations":
        pairs = [(name, KINETIC), peer := (name, NUTS)]
    elif kind in _IN_ONE_FORM:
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
    **{kind: ["`sample()`", "nutpie"] for kind in _IN_ONE_FORM},
    "equations": ["`sample()`", "PyMC's NUTS"],
    "mixed": ["`sample()`", "PyMC", "marginalised", "nutpie, marginalised"],
}


def _scored(result: Comparison, kind: str, names: Sequence[str]) -> tuple[Ratios, str]:
    """Return each posterior's ratio to its peer, and the set's table."""
    rows = {name: _row(result, kind, name) for name in names}

    def unconverged(peers: Sequence[str]) -> list[str]:
        forms = _forms if kind in _IN_BOTH_FORMS else lambda name: [name]
        return [name for name in names if not result.converged(forms(name), peers)]

    values = {name: ratio for name, (ratio, _) in rows.items()}
    ratios = Ratios(values, unconverged([NUTS] if kind in ("mixed", "equations") else NUTPIES))
    parts = [
        f"### {TITLES[kind]}",
        table(["", "ratio", *_HEADERS[kind]], [r for _, r in rows.values()]),
        f"`sample()`: {summary(*ratios)}.",
    ]
    if kind == "suite":
        through = {name: result.value(name, MALA_STEP) / result.value(name, NUTS) for name in names}
        text = summary(through, unconverged([NUTS]))
        parts.append(f"`pm.sample(step=MALA())` against PyMC's NUTS: {text}.")
    return ratios, "\n\n".join(parts)


def report(result: Comparison, sets: Mapping[str, Sequence[str]], picture: Path) -> str:
    """Return the tables for some models of each set, and draw their ratios."""
    scored = {kind: _scored(result, kind, names) for kind, names in sets.items()}
    parts = [text for _, text in scored.values()]
    if scored:
        chart({TITLES[kind]: ratios for kind, (ratios, _) in scored.items()}, picture)
    if {"everyday", "fields"} <= scored.keys():
        first, second = scored["everyday"][0], scored["fields"][0]
        both = summary({**first.values, **second.values}, [*first.unconverged, *second.unconverged])
        parts.append(f"Everyday models and fields together: {both}.")
    return "\n\n".join([*parts, result.details()]) + "\n"
