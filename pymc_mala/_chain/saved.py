"""A chain as plain data, in the schema that ``docs/stored-state.md`` promises, and back.

The names below are that schema, and change only with a new format. ``scratch`` is outside it: it
holds working state under whatever names the code has, and only the source that wrote it reads it.
"""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from pymc_mala._chain.audit import Audit
from pymc_mala._chain.blas import one_blas_thread
from pymc_mala._chain.chain import Chain
from pymc_mala._chain.jumps import Jumps
from pymc_mala._chain.modes import Modes
from pymc_mala._chain.plain import check_keys, check_nested_keys, from_plain, to_plain
from pymc_mala._chain.protocols import LogDensity
from pymc_mala._chain.statistics import WarmupStats, stuck_names
from pymc_mala._chain.warmup import Warmup, WarmupProgress
from pymc_mala._kernel import records
from pymc_mala._kernel.kernel import Kernel, Tuning

_PARTS = """
    generator points current draw transition retry waiting tuning maps map_parameters centre
    stages_off discrete modes jumps statistics warmup scratch
"""
_ROWS = {
    "position": records.POSITION,
    "gradient": records.GRAD,
    "whitened_gradient": records.WHITE_GRAD,
    "momentum": records.MOMENTUM,
}
# The parts that are numbers of the kernel: each one's record there, and its fields.
_NUMBERS = {
    "current": ("transition", "logp uniform count stall finite_stall"),
    "draw": (
        "transition",
        """n_steps n_gradients n_retried n_out_of_tries n_accepted n_nonfinite n_invalid
        acceptance_sum longest_stall n_sweeps n_discrete_moves diverging""",
    ),
    "transition": ("transition", "kinetic_energy log_uniform log_alpha is_invalid"),
    "retry": ("retry", "number single steps checks logp log_alpha"),
    "waiting": ("caller", "waiting stale proposal_logp"),
}
_SCRATCH = "source warmup adaptation window audit kept kept_rows"

# It is taken on import, since an upgrade may replace the files while this runs.
SOURCE = hashlib.sha256(
    b"".join(file.read_bytes() for file in sorted(Path(__file__).parents[1].rglob("*.py")))
).hexdigest()

_Density = TypeVar("_Density", bound=LogDensity)


def save(chain: Chain[_Density]) -> dict[str, Any]:
    """Return the whole state, which may share the chain's arrays."""
    kernel, density, warmup = chain.kernel, chain.density, chain.warmup
    state, here = kernel.state, kernel.state.transition.here
    numbers = {
        part: records.fields(getattr(state, record), names.split())
        for part, (record, names) in _NUMBERS.items()
    }
    order = [here, 1 - here, records.SPARE]
    return to_plain(
        {
            "generator": kernel.generator.state,
            "points": {name: kernel.points[order, row] for name, row in _ROWS.items()},
            **numbers,
            "tuning": kernel.tuning,
            "maps": density.map.saved_maps() if density.map else {},
            "map_parameters": density.map and density.map.parameters,
            "centre": chain.centre,
            "stages_off": density.stages_off(),
            "discrete": density.sweeps.save() if density.sweeps else {},
            "modes": chain.modes,
            "jumps": chain.jumps and chain.jumps.save(),
            "statistics": chain.warmup_stats,
            "warmup": warmup and warmup.progress,
            "scratch": {
                "source": SOURCE,
                "warmup": warmup,
                "adaptation": state.adaptation,
                "window": state.window,
                "audit": chain.audit,
                "kept": state.kept,
                "kept_rows": kernel.points[records.OUTSIDE :, : records.KEPT_ROWS],
            },
        }
    )


def check(saved: Mapping[str, Any], size: int) -> None:
    """Raise unless a saved chain has all its parts, and this many continuous dimensions."""
    check_keys(saved, _PARTS.split(), "chain")
    check_keys(saved["points"], _ROWS, "points")
    if size != (own := saved["points"]["position"].shape[1]):
        raise ValueError(
            f"This state has {own} continuous dimensions, and the step has "
            f"{size}. Build the step for the model that the state came from."
        )


def restore(saved: Mapping[str, Any], density: _Density) -> Chain[_Density]:
    """Return an independent chain. The density must have the maps that it had."""
    generator = np.random.SFC64(0)
    check_nested_keys(saved["generator"], generator.state, "generator")
    generator.state = saved["generator"]
    kernel = Kernel(generator, from_plain(Tuning, saved["tuning"]))
    for name, row in _ROWS.items():
        kernel.points[: records.SPARE + 1, row] = saved["points"][name]
    for part, (record, names) in _NUMBERS.items():
        check_keys(saved[part], names.split(), part)
        records.fill(getattr(kernel.state, record), saved[part])

    check_keys(saved["discrete"], density.sweeps.save() if density.sweeps else (), "discrete")
    check_keys(saved["statistics"], [*WarmupStats._fields, *stuck_names(density)], "statistics")
    if density.sweeps is not None:
        density.sweeps.restore(saved["discrete"])
    if density.map is not None:
        density.map.parameters[:] = saved["map_parameters"]
    chain = Chain(kernel, density, None, dict(saved["statistics"]), Audit(), saved["centre"])

    chain.modes = saved["modes"] and from_plain(Modes, saved["modes"])
    with one_blas_thread():
        chain.jumps = saved["jumps"] and Jumps.restore(saved["jumps"], density)

    if saved["warmup"] is not None:
        progress = from_plain(WarmupProgress, saved["warmup"])
        chain.warmup = Warmup.resumed(progress, kernel.tuning, chain.surface(progress.settings))
    if (scratch := saved["scratch"]) is not None and scratch.get("source", SOURCE) == SOURCE:
        _take_scratch(chain, scratch)
    elif chain.warmup is None:
        chain.audit.stop(0)
    else:  # the window begins again, and so does any draw that was under way
        for part in "draw", "retry", "waiting":
            record, names = _NUMBERS[part]
            records.fill(getattr(kernel.state, record), dict.fromkeys(names.split(), 0))
        kernel.state.caller.stale = saved["waiting"]["stale"]
        chain.retune(chain.warmup.begin(kernel.tuning, chain.surface(chain.warmup.settings)))
    return chain


def _take_scratch(chain: Chain[_Density], scratch: Mapping[str, Any]) -> None:
    check_keys(scratch, _SCRATCH.split(), "scratch")
    state = chain.kernel.state
    chain.warmup = scratch["warmup"] and from_plain(Warmup, scratch["warmup"])
    chain.audit = from_plain(Audit, scratch["audit"])
    chain.kernel.points[records.OUTSIDE :, : records.KEPT_ROWS] = scratch["kept_rows"]
    for name in "adaptation", "window", "kept":
        check_keys(scratch[name], records.fields(getattr(state, name)), name)
        records.fill(getattr(state, name), scratch[name])
