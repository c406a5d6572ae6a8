"""Turn chains into what ``pm.sample`` returns, as its ``idata_kwargs`` ask."""

from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.model.transform.conditioning import remove_value_transforms
from pytensor.graph import Variable

from pymc_mala._arguments import flag
from pymc_mala._compat import arviz
from pymc_mala._compat.pymc import fixed_groups, without_initvals
from pymc_mala._compat.threads import exclusive
from pymc_mala._linker.linker import with_our_mode
from pymc_mala._model.outputs import stored_variables
from pymc_mala._model.target import Target
from pymc_mala._sampling.segment import ChainSetup, CompiledModel
from pymc_mala._storage.release import __version__

IDATA_KWARGS = "coords", "dims", "include_transformed", "log_likelihood", "log_prior", "save_warmup"
_UNSTORED = "tune", "in_warmup"  # PyMC leaves these statistics out
GROWING_GROUPS = "posterior", "sample_stats", "warmup_posterior", "warmup_sample_stats"

# A result's groups, with their dims, coords and attributes, and one draw of zeros in each chain.
Template = dict[str, xr.Dataset]


def group_lengths(done: int, tune: int) -> dict[str, int]:
    """Return the rows in each growing group after this many draws, warm-up included."""
    warmup = min(done, tune)
    return {name: warmup if "warmup" in name else done - warmup for name in GROWING_GROUPS}


def kept_chains(done: Mapping[int, int], start: int) -> tuple[list[int], int]:
    """Return the chains and the length that give the most draws after ``start``, as PyMC does."""
    choices = [([i for i in sorted(done) if done[i] >= n], n) for n in sorted({*done.values()})]
    return max(choices, key=lambda choice: len(choice[0]) * (choice[1] - start), default=([], 0))


def assemble(
    template: Template,
    done: Mapping[int, int],
    tune: int,
    seconds: float,
    arrays: Callable[[str, list[int], int], Mapping[str, np.ndarray | xr.Variable]],
) -> arviz.InferenceData | None:
    """Return the result of chains with so many draws, or None if none of those is kept.

    ``arrays(group, chains, length)`` gives the draws. Nothing is copied, and the model is not used.
    """
    past_warmup = max(done.values(), default=0) > tune
    start = tune if past_warmup or "warmup_posterior" not in template else 0
    chains, end = kept_chains(done, start)
    if end <= start:
        return None
    groups, attrs = dict(template), {"sampling_time": seconds, "tuning_steps": min(end, tune)}
    for group, length in group_lengths(end, tune).items():
        if group not in template or not length:
            groups.pop(group, None)
            continue
        example, found = template[group], arrays(group, chains, length)
        variables = {
            name: found[name] if isinstance(found[name], xr.Variable) else (x.dims, found[name])
            for name, x in example.variables.items()
            if name in found  # a store lacks the statistics that are newer than it
        }
        labels = {"chain": chains, "draw": int(example["draw"][0]) + np.arange(length)}
        others = example.drop_dims(list(labels)).coords
        coords = xr.Coordinates(labels).assign(others)
        groups[group] = xr.Dataset(variables, coords, example.attrs | attrs)
    return arviz.container(groups)


class ResultBuilder:
    """Checks ``idata_kwargs`` before sampling, so that a slip in them costs no draws."""

    def __init__(
        self,
        target: Target,
        var_names: Sequence[str] | None,
        discard_tuned_samples: bool,
        idata_kwargs: Mapping[str, Any] | None,
    ) -> None:
        if not isinstance(idata_kwargs, Mapping | None):
            raise TypeError(f"`idata_kwargs` must be a dict, not {idata_kwargs!r:.80}.")
        options = {key: value for key, value in (idata_kwargs or {}).items() if value is not None}
        if unknown := sorted(options.keys() - set(IDATA_KWARGS)):
            raise TypeError(
                f"`idata_kwargs` takes {list(IDATA_KWARGS)}, and not {unknown}. Add other groups "
                "to the result afterwards."
            )
        if named := sorted({"chain", "draw"} & set(options.get("coords", ()))):
            raise ValueError(f"`idata_kwargs` has coords for {named}. Assign them to the result.")
        self._model = model = target.model
        self._mode = (target.compile_kwargs or {}).get("mode")
        self.keep_warmup = flag(
            "save_warmup", options.pop("save_warmup", not discard_tuned_samples)
        )
        self.variables = stored_variables(target, var_names)
        if flag("include_transformed", options.get("include_transformed", False)):
            names = {variable.name for variable in self.variables}
            self.variables += [
                value
                for value in target.variables
                if value.name not in names and model.values_to_rvs[value].name in names
            ]
        stored = {variable.name for variable in self.variables}
        self.free = [variable.name for variable in model.free_RVs if variable.name in stored]
        kinds = {"log_likelihood": model.observed_RVs, "log_prior": model.free_RVs}
        self.densities = {
            kind: wanted
            for kind, variables in kinds.items()
            if (wanted := self._density_names(kind, options.pop(kind, False), variables))
        }
        if self.densities:
            with exclusive():  # PyMC copies the model to compute them, and refuses to copy some
                remove_value_transforms(without_initvals(model))
        self.options = options

    def _density_names(
        self, kind: str, wanted: bool | Iterable[str], variables: Sequence[Variable]
    ) -> list[str]:
        known = list(dict.fromkeys(v.name for v in variables if v in self._model.rvs_to_values))
        if isinstance(wanted, int | np.bool_):
            names = known if wanted else []
        else:
            names = [wanted] if isinstance(wanted, str) else list(wanted)
        if set(names) - set(known):
            raise ValueError(
                f"`idata_kwargs` asks for the {kind} of {names}, and the model has one "
                f"only for {known}."
            )
        if names and (left := [v.name for v in self._model.free_RVs if v.name not in self.free]):
            raise ValueError(f"The {kind} needs every free variable, and `var_names` omits {left}.")
        return names

    def template(
        self, compiled: CompiledModel, setups: Sequence[ChainSetup], method: str
    ) -> Template:
        """Return the groups of the run. Wrong dims or coords fail here."""
        model, setup, chains = self._model, setups[0], len(setups)
        coords = {
            name: np.array(labels) if isinstance(labels, tuple) else labels
            for name, labels in model.coords.items()
            if labels is not None
        }
        coords |= {**self.options.get("coords", {}), "chain": list(range(chains))}
        dims = {name: list(each) for name, each in model.named_vars_to_dims.items()}
        dims |= self.options.get("dims", {})
        attrs: dict[str, object] = {"sampling_time": 0.0, "tuning_steps": setup.tune}
        attrs |= {"sampler": method, "pymc_mala_version": __version__}
        values = {
            name: np.zeros((chains, *row.shape), row.dtype)
            for name, row in compiled.outputs.allocate(setup.layout, 1).items()
        }
        stats = {k: np.zeros((chains, 1), t) for k, t in setup.stats.items() if k not in _UNSTORED}
        _check_lengths({name: rows.shape[2:] for name, rows in values.items()}, dims, coords)
        groups = {}
        for kind, arrays, own in ("posterior", values, dims), ("sample_stats", stats, {}):
            group = arviz.group(arrays, ("chain", "draw"), own, coords, attrs)
            for prefix in ("warmup_", "") if self.keep_warmup and setup.tune else ("",):
                groups[prefix + kind] = group
        with exclusive():
            groups |= arviz.data_groups(fixed_groups(model), dims, coords)
        template = arviz.datasets(arviz.container(groups))
        # A rehearsal, so that whatever else xarray would refuse is refused before there are draws.
        done = dict.fromkeys(range(chains), 1)
        assemble(template, done, 0, 0.0, lambda name, *_: values if name == "posterior" else stats)
        return template

    def add_densities(self, idata: arviz.InferenceData) -> None:
        """Add the log likelihood and log prior that were asked for."""
        for kind, names in self.densities.items() if "posterior" in arviz.datasets(idata) else ():
            compute = getattr(pm.stats, f"compute_{kind}")
            with exclusive():
                model = without_initvals(self._model)
                options = {"compile_kwargs": with_our_mode({"mode": self._mode})}
                compute(idata, var_names=names, model=model, progressbar=False, **options)


def _check_lengths(
    shapes: Mapping[str, Sequence[int]], dims: arviz.Dims, coords: Mapping[str, Any]
) -> None:
    """Refuse a dim with two lengths. If it has no coords, ArviZ would pad the draws with NaN."""
    known = {dim: (len(x), "its coords") for dim, x in coords.items() if isinstance(x, Sized)}
    for name, shape in shapes.items():
        for dim, own in zip(dims.get(name, ()), shape, strict=False):
            length, source = known.setdefault(dim, (own, repr(name))) if dim else (own, name)
            if length != own:
                raise ValueError(
                    f"The dim {dim!r} has conflicting sizes: {own} in {name!r}, and {length} in "
                    f"{source}. Correct the `dims` or the coords."
                )
