"""Turn chains into what ``pm.sample`` returns, as its ``idata_kwargs`` ask."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from pymc_mala._arguments import flag
from pymc_mala._compat import arviz
from pymc_mala._compat.pymc import fixed_groups
from pymc_mala._compat.threads import exclusive
from pymc_mala._layout import Point
from pymc_mala._model.outputs import stored_variables
from pymc_mala._model.target import Target
from pymc_mala._sampling.segment import ChainSetup, CompiledModel

IDATA_KWARGS = "coords", "dims", "include_transformed", "log_likelihood", "log_prior", "save_warmup"
_UNSTORED = "tune", "in_warmup"  # PyMC leaves these statistics out


def kept_chains(done: Mapping[int, int], start: int) -> tuple[list[int], int]:
    """Return the chains and the length that give the most draws after ``start``, as PyMC does."""
    choices = [([i for i in sorted(done) if done[i] >= n], n) for n in sorted({*done.values()})]
    return max(choices, key=lambda choice: len(choice[0]) * (choice[1] - start), default=([], 0))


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
        self._densities = {
            kind: self._density_names(kind, options.pop(kind, False), variables)
            for kind, variables in (
                ("log_likelihood", model.observed_RVs),
                ("log_prior", model.free_RVs),
            )
        }
        self.options = options

    def _density_names(
        self, kind: str, wanted: bool | Iterable[str], variables: Sequence[Variable]
    ) -> list[str]:
        known = list(dict.fromkeys(v.name for v in variables if v in self._model.rvs_to_values))
        if isinstance(wanted, bool | np.bool_):
            names = known if wanted else []
        else:
            names = [wanted] if isinstance(wanted, str) else list(wanted)
        if set(names) - set(known) or (wanted is True and not known):
            raise ValueError(
                f"`idata_kwargs` asks for the {kind} of {names or 'all'}, and the model has one "
                f"only for {known}."
            )
        if names and (left := [v.name for v in self._model.free_RVs if v.name not in self.free]):
            raise ValueError(f"The {kind} needs every free variable, and `var_names` omits {left}.")
        return names

    def convert(
        self, chains: Mapping[int, tuple[Point, Point]], tune: int, seconds: float
    ) -> arviz.InferenceData:
        """Return the result for each chain's values and statistics, with any warm-up first."""
        done = {index: len(stats["lp"]) for index, (_, stats) in chains.items()}
        start = tune if self.keep_warmup else 0
        past_warmup = max(done.values()) > start
        kept, end = kept_chains(done, start if past_warmup else 0)
        model = self._model
        coords = {
            name: np.array(labels) if isinstance(labels, tuple) else labels
            for name, labels in model.coords.items()
            if labels is not None
        }
        coords |= {**self.options.get("coords", {}), "chain": kept}
        dims = {name: list(each) for name, each in model.named_vars_to_dims.items()}
        dims |= self.options.get("dims", {})
        attrs = {"sampling_time": seconds, "tuning_steps": tune if past_warmup else end}
        groups = {}
        for part, kind in enumerate(("posterior", "sample_stats")):
            for prefix, rows in ("warmup_", slice(0, min(start, end))), ("", slice(start, end)):
                if rows.start < rows.stop:
                    arrays = {
                        name: np.stack([chains[index][part][name][rows] for index in kept])
                        for name in chains[kept[0]][part]
                        if part == 0 or name not in _UNSTORED
                    }
                    groups[prefix + kind] = arviz.group(
                        arrays, ("chain", "draw"), {} if part else dims, coords, attrs
                    )
        with exclusive():
            return arviz.container(groups | arviz.data_groups(fixed_groups(model), dims, coords))

    def template(
        self, compiled: CompiledModel, setups: Sequence[ChainSetup]
    ) -> arviz.InferenceData:
        """Return a result with the run's groups, dims and coords, and one draw of zeros."""
        setup = setups[0]
        warmup = int(self.keep_warmup and setup.tune > 0)
        values = compiled.outputs.allocate(setup.layout, warmup + 1)
        values = {name: np.zeros_like(rows) for name, rows in values.items()}
        stats = {name: np.zeros(warmup + 1, dtype) for name, dtype in setup.stats.items()}
        one = self.convert({0: (values, stats)}, warmup, 0.0)
        groups = arviz.datasets(one)
        for name, group in groups.items():
            if "draw" in group.dims:
                group = group.isel(chain=[0] * len(setups)).assign_coords(chain=range(len(setups)))
                groups[name] = group.assign_attrs(tuning_steps=setup.tune)
        return arviz.container(groups)

    def add_densities(self, idata: arviz.InferenceData) -> arviz.InferenceData:
        """Return the result with the log likelihood and log prior that were asked for."""
        functions = pm.stats.compute_log_likelihood, pm.stats.compute_log_prior
        for function, names in zip(functions, self._densities.values(), strict=True):
            if names and "posterior" in arviz.datasets(idata):
                with exclusive():
                    idata = function(idata, var_names=names, model=self._model, progressbar=False)
        return idata
