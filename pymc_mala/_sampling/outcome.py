"""Carry a run through to its result, and never lose its draws on the way."""

import logging
import warnings
from collections.abc import Mapping

from pymc_mala._compat.arviz import InferenceData, datasets
from pymc_mala._sampling.final_checks import check_convergence, stuck_warnings, warn_of_chains
from pymc_mala._sampling.results import ResultBuilder
from pymc_mala._sampling.run import Run
from pymc_mala._sampling.stopping import StoppingRule, run_until
from pymc_mala._sampling.trace import MemoryTrace

_log = logging.getLogger("pymc.mala")


class _ChainError(RuntimeError):
    """A chain raised. ``chain`` is its index, and ``idata`` holds the draws, if there are any."""

    chain: int


def carry_out(
    run: Run,
    goal: int | StoppingRule,
    builder: ResultBuilder,
    method: str,
    quiet: bool,
    checks: bool,
) -> InferenceData:
    """Return the result, also after Ctrl-C. Any error has the draws so far as its ``idata``."""
    idata = shortfall = None

    def warn(text: str, must_be_seen: bool) -> None:
        if quiet and must_be_seen:  # the call did not give what it was asked for
            warnings.warn(text, stacklevel=4)
        else:
            _log.warning(text)

    try:
        try:
            with run, run.bar, run.ctrl_c.after(0):
                if isinstance(goal, int):
                    run.advance(goal)
                else:
                    shortfall = run_until(goal, run, builder.free)
            idata = run.result()
            if run.errors and (idata is None or not run.interrupted):
                raise _chain_error(run.errors, len(run.trace.setups))
            if idata is None:
                raise KeyboardInterrupt
            if run.interrupted:
                warn(*_interruption(run, idata))
            elif shortfall:
                warn(shortfall, must_be_seen=True)
            with run.ctrl_c.after(0):
                warn_of_chains(idata, method)
                for text in stuck_warnings(idata):
                    warn(text, must_be_seen=isinstance(goal, StoppingRule))
                if checks and not quiet and not run.interrupted:
                    check_convergence(idata, builder.free, run.trace.checks)
                run.trace.save_checks()
                builder.add_densities(idata)
        except KeyboardInterrupt:
            if (idata := run.result() if idata is None else idata) is None:
                text = "Sampling was interrupted before any draw was stored."
                if not isinstance(run.trace, MemoryTrace):
                    text += " The same call goes on from here."
                raise KeyboardInterrupt(text) from None
            lacking = [kind for kind in builder.densities if kind not in datasets(idata)]
            text = "Ctrl-C came after sampling. The result holds the draws, which may be unchecked"
            warn(f"{text}, and lacks {lacking}." if lacking else f"{text}.", bool(lacking))
    except BaseException as error:
        vars(error)["idata"] = idata = run.result() if idata is None else idata
        if idata is not None:
            error.add_note("The draws so far are in this error's `idata`.")
        raise
    return idata


def _interruption(run: Run, idata: InferenceData) -> tuple[str, bool]:
    """Say what an interrupted run has, and whether it lacks any chain."""
    groups, chains = datasets(idata), len(run.trace.setups)
    kind = "draws" if "posterior" in groups else "warm-up draws"
    group = groups["posterior" if "posterior" in groups else "warmup_posterior"]
    kept = group["chain"].values.tolist()
    which = f"only chains {kept} of the {chains}" if len(kept) < chains else "every chain"
    text = f"Sampling was interrupted. The result holds {group.sizes['draw']:,} {kind} of {which}."
    if run.errors:
        text += f" {_chain_error(run.errors, 0)}"
    return text, len(kept) < chains


def _chain_error(errors: Mapping[int, BaseException], chains: int) -> _ChainError:
    first, finished = min(errors), chains - len(errors)
    others = f" So did chains {sorted(errors)[1:]}." if len(errors) > 1 else ""
    kept = f" The {finished} that finished are kept." if finished > 0 else ""
    cause = f"{type(errors[first]).__name__}: {errors[first]}".partition("\n")[0].rstrip(".")
    error = _ChainError(f"Chain {first} failed with {cause}.{others}{kept}")
    error.chain, error.__cause__ = first, errors[first]
    return error
