"""Say aloud that a fallback was taken because of a fault of ours. The tests make that an error."""

import traceback
import warnings
from pathlib import Path


class FaultWarning(UserWarning):
    """pymc-mala went wrong on this model."""


def report_fault(consequence: str, error: BaseException | None = None) -> None:
    """Warn of what happens instead, and of the error that we did not expect, if there is one."""
    if isinstance(error, FaultWarning):  # a filter has made an error of an earlier report
        raise error
    if error is not None:
        frames = traceback.extract_tb(error.__traceback__)[-1:]
        where = "".join(f" in {Path(x.filename).name}, line {x.lineno}" for x in frames)
        cause = f"{type(error).__name__}: {error}".partition("\n")[0]
        consequence = f"{consequence.rstrip('.')}, after an unexpected error{where} ({cause})."
    message = f"{consequence} Please report this fault in pymc-mala, with the model."
    warnings.warn(message, FaultWarning, stacklevel=2)
