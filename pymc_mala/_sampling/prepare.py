"""From the arguments of ``sample`` to a step, its compiled functions and each chain's setup."""

import json
import pickle
import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from pymc_mala._arguments import positive_number
from pymc_mala._compat.pymc import InitVals, named_in_initvals
from pymc_mala._compat.threads import exclusive
from pymc_mala._layout import Point
from pymc_mala._model.initial_point import initial_points
from pymc_mala._model.outputs import Outputs
from pymc_mala._model.start import jitter_mask
from pymc_mala._model.target import Target
from pymc_mala._model.variables import claimed_by_other_steps
from pymc_mala._sampling.segment import ChainSetup, CompiledModel
from pymc_mala._steps.langevin import MALA, KineticMALA, sampler_of

# CompiledModel outputs by the names that they store, for as long as their step lives.
_outputs: weakref.WeakKeyDictionary[Target, dict[tuple[str, ...], Outputs]] = (
    weakref.WeakKeyDictionary()
)


def resolve_step(
    step: object,
    model: pm.Model | None,
    target_accept: float | None,
    compile_kwargs: Mapping[str, object] | None,
) -> MALA | KineticMALA:
    """Return the given step if it covers the model and has these settings, or else a new one."""
    if isinstance(step, list | tuple) and len(step) == 1:
        [step] = step
    if step is not None and not isinstance(step, MALA | KineticMALA):
        raise TypeError(
            f"`step` must be one MALA() or KineticMALA(), not {step!r}. "
            "For other steps or several, use `pm.sample(step=...)`."
        )
    if step is not None and model is None:
        model = pm.Model.get_context(error_if_none=False) or sampler_of(step).target.model
    model = pm.modelcontext(model)
    if claimed := claimed_by_other_steps(model):
        raise ValueError(
            f"{'. '.join(claimed.values())}. Use `pm.sample(step=KineticMALA())`, which assigns it."
        )
    given: dict[str, Any] = {} if compile_kwargs is None else {"compile_kwargs": compile_kwargs}
    if target_accept is not None:
        given["target_accept"] = positive_number("target_accept", target_accept, below=1)
    if step is None:
        return KineticMALA(model=model, discrete=True, **given)
    if foreign := [variable.name for variable in step.vars if variable not in model.value_vars]:
        raise ValueError(
            f"`step` was built for another model: this one does not hold its {foreign}."
        )
    if left := [variable.name for variable in model.value_vars if variable not in step.vars]:
        discrete = {variable.name for variable in model.discrete_value_vars}.intersection(left)
        advice = " Build it with `discrete=True`." if discrete else ""
        raise ValueError(
            f"`step` leaves out {left}.{advice} To combine steps, use `pm.sample(step=...)`."
        )
    target, settings, _ = sampler_of(step)
    has = {"target_accept": settings.target_accept, "compile_kwargs": target.compile_kwargs}
    for name, value in given.items():
        if value != has[name]:
            raise ValueError(
                f"`step` was built with {name}={has[name]!r}, and keeps that. Give it to the "
                f"step: `{type(step).__name__}({name}={value!r})`."
            )
    target.check_model()
    return step


def compile_outputs(step: MALA | KineticMALA, variables: Sequence[Variable]) -> CompiledModel:
    """Return the step's functions, with one for the stored variables."""
    sampler = sampler_of(step)
    known = _outputs.setdefault(sampler.target, {})
    names = tuple(variable.name for variable in variables)
    if names not in known:
        known[names] = Outputs(sampler.target, variables)
    return CompiledModel(sampler, known[names])


def seed_as_text(rng: np.random.Generator) -> str:
    """Return all that decides the generators which ``rng`` spawns."""
    sequence: Any = rng.bit_generator.seed_seq
    state = {"bit_generator": type(rng.bit_generator).__name__, **sequence.state}
    return json.dumps(state, default=lambda value: value.tolist(), sort_keys=True)


def seed_from_text(text: str) -> np.random.Generator:
    """Return a generator that spawns the same ones."""
    state = json.loads(text)
    kinds = {kind.__name__: kind for kind in np.random.BitGenerator.__subclasses__()}
    kind: Any = kinds[state.pop("bit_generator")]
    return np.random.Generator(kind(np.random.SeedSequence(**state)))


def chain_setups(
    step: MALA | KineticMALA,
    compiled: CompiledModel,
    rngs: Sequence[np.random.Generator],
    initvals: InitVals,
    tune: int,
    keep_warmup: bool,
) -> list[ChainSetup]:
    """Derive seeds and starts as ``pm.sample`` does, so that both give the same chains."""
    target, _, jitter = compiled.sampler
    starts = _starts(target, initvals, [int(rng.integers(2**30)) for rng in rngs], jitter)
    positions = [target.layout.flatten(point) for point, _ in starts]
    layout = compiled.outputs.measure(starts[0][0])
    declared = step.stats_dtypes_shapes.items()
    stats = {name: np.dtype(kind) for name, (kind, _) in declared if name != "warning"}
    return [
        ChainSetup(
            layout, stats, tune, keep_warmup, position, mask, pickle.dumps(rng), _output_seed(rng)
        )
        for position, (_, mask), rng in zip(positions, starts, rngs, strict=True)
    ]


def _output_seed(rng: np.random.Generator) -> int:
    """Return a seed that takes nothing from the generator: a word past those that seeded it."""
    return int(rng.bit_generator.seed_seq.generate_state(8, np.uint64)[-1])


def _starts(
    target: Target, initvals: InitVals, seeds: Sequence[int], jitter: bool
) -> list[tuple[Point, np.ndarray]]:
    """Return each chain's initial point, and the coordinates of it to jitter."""
    functions = [target.default_point] * len(seeds)
    if isinstance(initvals, Mapping):
        initvals = dict(initvals)
    given = named_in_initvals(target.model, initvals, len(seeds))
    free = [variable.name for variable in target.model.free_RVs]
    # As in PyMC, the model's other variables are passed over: find_MAP returns Deterministics too.
    if unknown := sorted(set().union(*given) - set(target.model.named_vars)):
        raise ValueError(f"`initvals` names {unknown}, and the model's free variables are {free}.")
    with exclusive():
        if initvals is not None:
            functions = [*initial_points(target.model, initvals, len(seeds))]
        points = [function(seed) for function, seed in zip(functions, seeds, strict=True)]
    return [
        (point, jitter_mask(target, jitter, names))
        for point, names in zip(points, given, strict=True)
    ]
