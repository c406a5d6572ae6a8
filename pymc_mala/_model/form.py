"""Which maps and stages a compiled density has."""

import enum
from dataclasses import dataclass, replace

from pymc_mala._faults import report_fault
from pymc_mala._reparam.reparameterisation import Selection


class Stage(enum.Enum):
    """A rewriting of the user's model that we can do without. Saved chains hold these names."""

    MAPS = "change of variables"
    TALL = "reduction of tall data"
    DISCRETE = "shortcut for discrete variables"
    BACK_END = "compiled log density"
    OUTPUTS = "compiled function for the stored variables"

    def warn(self, error: Exception | None = None, is_turned_off: bool = True) -> None:
        """Say that this stage disagrees with PyMC, perhaps by raising an error."""
        consequence = (
            ", so it is turned off. Sampling may be slower."
            if is_turned_off
            else ", so the draws may miss a part of the posterior."
        )
        report_fault(f"The {self.value} disagrees with PyMC on this model{consequence}", error)


SAVED_STAGES = Stage.TALL, Stage.DISCRETE, Stage.BACK_END


@dataclass(frozen=True)
class Form:
    """The stages that are ``off``. The maps are all that are found, or ``only`` some."""

    off: frozenset[Stage] = frozenset()
    only: Selection | None = None

    def has(self, stage: Stage) -> bool:
        return stage not in self.off

    def without(self, *stages: Stage) -> "Form":
        off = self.off.union(stages)
        return replace(self, off=off, only=None if Stage.MAPS in off else self.only)


MAPPED = Form()
UNMAPPED = MAPPED.without(Stage.MAPS)
