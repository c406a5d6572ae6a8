"""One chain's view of the log density, with other steps' variables held fixed."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from pymc.exceptions import SamplingError

from pymc_mala._backend.function import BoundDensity
from pymc_mala._chain.protocols import Kept, Verdict
from pymc_mala._discrete.sweeps import BoundSweeps
from pymc_mala._graph.data import WatchedData
from pymc_mala._layout import Point
from pymc_mala._model.form import SAVED_STAGES, Form, Stage
from pymc_mala._reparam.reparameterisation import Reparameterisation

if TYPE_CHECKING:
    from pymc_mala._model.target import Target


class Density(BoundDensity):
    """The density in one ``form``, which never changes.

    It reads ``fixed``, the variables of other steps, and ``values``, the kernel's two rows of
    discrete values. The same chain's densities in other forms share both.
    """

    def __init__(self, target: "Target", form: Form, fixed: Point, values: np.ndarray) -> None:
        compiled, size = target.compiler.density(form), target.continuous.size
        self._target, self.form, self._fixed, self._values = target, form, fixed, values
        self._watched = WatchedData(target.data)
        self.resolution, self.is_conditional = compiled.resolution, bool(fixed)
        others = [*fixed.values(), *target.discrete.views(values[0])]
        self.map: Reparameterisation | None = None
        self.sweeps: BoundSweeps | None = None
        if compiled.quantities is not None:
            self.map = Reparameterisation(compiled.placements, compiled.quantities, others, size)
        super().__init__(compiled.function, self.map.inputs if self.map else others, size)
        if target.discrete.size:
            to_model = self.map.quantities if self.map else None
            conditionals = target.compiler.conditionals(form)
            self.sweeps = BoundSweeps(conditionals, target.discrete, values, others, size, to_model)
        mapped = [each.places.ravel() for each in compiled.placements]
        self.angles = np.setdiff1d(target.angles, np.concatenate([target.angles[:0], *mapped]))

    @property
    def stages(self) -> list[Stage]:
        """Those that its value passes through, the outermost first."""
        is_used = {
            Stage.MAPS: self.map is not None,
            Stage.TALL: bool(self._target.compiler.tall),
            Stage.BACK_END: True,
        }
        return [stage for stage, used in is_used.items() if used and self.form.has(stage)]

    def stages_off(self) -> dict[str, bool]:
        """Say which stages are off, as a saved chain does. That lists its maps apart."""
        return {stage.name: not self.form.has(stage) for stage in SAVED_STAGES}

    def given(self) -> Point:
        """Return the present values of the variables that a transition holds fixed."""
        return self._fixed | self._target.discrete.unflatten(self._values[0])

    def update(self, point: Mapping[str, np.ndarray]) -> bool:
        """Take up other variables' values and new data. Return whether either may have changed."""
        for name, value in self._fixed.items():
            value[...] = point[name]
        if self._watched.is_current():
            return self.is_conditional
        if self._target.checked(self.form) != self.form:
            raise SamplingError("This chain cannot go on with the new data. Start another run.")
        self.bind_data()
        if self.map is not None:
            self.map.quantities.bind_data()
        if self.sweeps is not None:
            self.sweeps.bind_data()
        self._watched = WatchedData(self._target.data)
        return True

    def without(self, stage: Stage) -> "Density":
        """Return the same chain's density without a stage. A map starts afresh."""
        return Density(self._target, self.form.without(stage), self._fixed, self._values)

    def unmapped(self) -> "Density":
        """Return the density of the model as it was written, checked against PyMC."""
        return self if self.map is None else self._checked_without(Stage.MAPS)

    def _checked_without(self, stage: Stage) -> "Density":
        form = self._target.checked(self.form.without(stage))
        return Density(self._target, form, self._fixed, self._values)

    def audit(self, kept: Kept, may_change: bool) -> Verdict:
        """Compare with PyMC at a chain's points, and warn of any stage that disagrees."""
        fault, culprit = self._target.check.along_chain(self, kept)
        if fault is None:
            return Verdict(True, None, culprit)
        fault.stage.warn(fault.error, is_turned_off=may_change)
        return Verdict(False, self._checked_without(fault.stage) if may_change else None, culprit)
