"""The trace of a run in a store: create it or load it, add to it, and save.

A save writes a chain's rows, waits for the disk, and then replaces the one key that holds its state
and counts them. So after a kill or a power cut at any moment, each chain has a state, and all the
rows that came before it.
"""

import time
import uuid
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import xarray as xr

from pymc_mala._chain.plain import check_keys
from pymc_mala._compat import migrations
from pymc_mala._compat.arviz import InferenceData, container, datasets
from pymc_mala._compat.disk import PARTIAL
from pymc_mala._compat.zarr import plain_os_errors
from pymc_mala._sampling.measures import Convergence, Posterior, WorstCoordinate
from pymc_mala._sampling.results import ResultBuilder, kept_chains
from pymc_mala._sampling.segment import (
    ChainSetup,
    Checkpoint,
    CompiledModel,
    SegmentDraws,
    SegmentLimits,
)
from pymc_mala._sampling.store import identity, npz
from pymc_mala._sampling.store.groups import ArraySpec, StoredGroups, array_specs
from pymc_mala._sampling.store.keys import KeyRules
from pymc_mala._sampling.store.labels import warn_of_changes
from pymc_mala._sampling.store.lock import PRIVATE_FOLDER
from pymc_mala._sampling.store.rows import RowWriter
from pymc_mala._sampling.store.store import CREATING_KEY, FORMAT, FORMAT_ATTRIBUTE, RUN_KEY, Store
from pymc_mala._steps.maps import MapsChangedError
from pymc_mala._steps.sampler import Sampler

_CHECKS_KEY = f"{PRIVATE_FOLDER}/checks.npz"
_GROUPS = ("posterior", "sample_stats", "warmup_posterior", "warmup_sample_stats")
_FIXED_GROUPS = ("observed_data", "constant_data")
_STATE_KEYS = "run", "index", "done", "seconds", "checksums", "format", "progress"

# A segment lasts at most this long, and what was added is saved at least this often, in
# seconds. A kill loses at most their sum.
_SEGMENT_SECONDS, _SAVE_SECONDS = 3.0, 4.0
# A segment also ends when it holds this many numbers, 16 MB.
_SEGMENT_VALUES = 2**21


class StoredTrace:
    """Creates the run in an empty store, or checks that this is the stored run and loads it."""

    def __init__(
        self,
        store: Store,
        compiled: CompiledModel,
        setups: Sequence[ChainSetup],
        builder: ResultBuilder,
        method: str,
        seed: str,
    ) -> None:
        self._store, self._files = store, store.files
        self.limits = SegmentLimits(_SEGMENT_SECONDS, _SEGMENT_VALUES)
        self.checkpoints: list[Checkpoint] = []
        self.checks: dict[int, Convergence] = {}
        self._writers: list[dict[tuple[str, str], RowWriter]] = []  # by chain, group and name
        self._unsaved: set[int] = set()
        self._seconds, self._has_written = 0.0, False
        self._failure: BaseException | None = None
        self._cannot_resume: str | None = None  # why not
        self._tune, self._template = setups[0].tune, builder.template(compiled, setups)
        template = datasets(self._template)
        now = identity.describe(compiled, setups, template, method, seed)
        if self._store.record:
            stored = self._store.record["identity"]
            if not (reason := identity.difference(stored, now)):
                now |= identity.probe(compiled, setups[0], stored["points"])
                reason = identity.difference_in_values(stored, now)
            if reason:
                advice = "To go on with it, repeat its call. For a new run, use another `store`."
                raise self._store.refusal(f"holds a run of {reason}", advice)
            self._load(len(setups))
            self._try_chains(compiled.sampler)
        else:
            with self._writing():
                self._create(template, now | identity.probe(compiled, setups[0]))
        warn_of_changes(template, self._groups.specs)
        self._began = self._saved_at = time.monotonic()
        starts = self._store.record["identity"]["starts"]
        self.setups: Sequence[ChainSetup] = [
            setup._replace(position=start) for setup, start in zip(setups, starts, strict=True)
        ]

    def _create(self, template: Mapping[str, xr.Dataset], description: dict[str, Any]) -> None:
        files, chains = self._files, description["settings"]["chains"]
        template = {name: template[name] for name in _GROUPS + _FIXED_GROUPS if name in template}
        files.put(CREATING_KEY, b"")
        files.sync()
        specs = array_specs(template, chains, KeyRules.of(files, CREATING_KEY))
        for name in self._store.names() & {*_GROUPS, *_FIXED_GROUPS}:
            files.delete(name)  # it is from an attempt that was killed
        self._store.record = {
            "id": uuid.uuid4().hex,
            "identity": description,
            "arrays": [spec._asdict() for spec in specs],
            "first_draw": int(template["posterior"]["draw"][0]),
        }
        self._open_groups()
        self._groups.create(template, {FORMAT_ATTRIBUTE: FORMAT})
        files.put(RUN_KEY, npz.encode(self._store.record))
        for _ in range(chains):
            self._add_chain(Checkpoint(), {spec.path: 0 for spec in specs})
        self._save_chains(range(chains))
        files.delete(CREATING_KEY)

    def _open_groups(self) -> None:
        specs = [ArraySpec(**fields) for fields in self._store.record["arrays"]]
        self._groups = StoredGroups(self._files, specs, self._store.record["first_draw"])
        self._specs = {(spec.group, spec.name): spec for spec in specs if spec.holds_draws}

    def _add_chain(self, checkpoint: Checkpoint, checksums: Mapping[str, int]) -> None:
        index, rows = len(self.checkpoints), self._lengths(checkpoint.done)
        writers = {
            key: RowWriter(self._groups, spec, index, rows[spec.group], checksums[spec.path])
            for key, spec in self._specs.items()
        }
        self.checkpoints.append(checkpoint)
        self._writers.append(writers)

    def _lengths(self, done: int) -> dict[str, int]:
        """Return the rows in each growing group after this many draws, warm-up included."""
        warmup = min(done, self._tune)
        return {name: warmup if name.startswith("warmup_") else done - warmup for name in _GROUPS}

    def _load(self, chains: int) -> None:
        with self._store.reading():
            states = [self._store.read(_chain_key(index)) for index in range(chains)]
        for state in states:
            self._store.refuse_newer("chains of format", state.get("format"), migrations.FORMAT)
        with self._store.reading():
            self._open_groups()
            for index, state in enumerate(states):
                check_keys(state, _STATE_KEYS, _chain_key(index))
                if (state["run"], state["index"]) != (self._store.record["id"], index):
                    raise ValueError(f"{_chain_key(index)} belongs to another chain")
                progress = migrations.sampling_state(state)["progress"]
                check_keys(progress, ["chain"] if progress or state["done"] else [], "progress")
                paths = [spec.path for spec in self._specs.values()]
                check_keys(state["checksums"], paths, "list of checksums")
                self._add_chain(
                    Checkpoint(state["done"], progress.get("chain")), state["checksums"]
                )
            self._groups.verify(
                self._lengths(min(checkpoint.done for checkpoint in self.checkpoints))
            )
            for writers in self._writers:
                for writer in writers.values():
                    writer.verify()
            self._seconds = max(state["seconds"] for state in states)
            if self._files.get(_CHECKS_KEY) is not None:
                checks = self._store.read(_CHECKS_KEY)
                if checks["run"] == self._store.record["id"]:
                    for draws, (fields, complete) in checks["checks"].items():
                        worst = {kind: WorstCoordinate(*values) for kind, values in fields.items()}
                        self.checks[int(draws)] = Convergence(worst, complete)

    def _try_chains(self, sampler: Sampler) -> None:
        """Find out whether the saved chains can go on. Their draws open either way."""
        states = [
            checkpoint.state for checkpoint in self.checkpoints if checkpoint.state is not None
        ]
        with self._store.reading():
            try:
                for state in states:
                    sampler.resume(state)
            except MapsChangedError as error:
                self._cannot_resume = str(error)

    def require(self, done: int) -> None:
        """Raise if the chains cannot be taken to this many draws, warm-up included."""
        if self._cannot_resume is None:
            return
        least = min(checkpoint.done for checkpoint in self.checkpoints)
        if done > least:
            draws = self._lengths(least)["posterior"]
            also = f", and so does `sample` with up to {draws} `draws`" if draws else ""
            advice = f"{self._cannot_resume} `xarray.open_datatree` opens the store{also}."
            raise self._store.refusal("holds a run that cannot go on", advice)
        message = f"The run in {self._files.name} can only be read. {self._cannot_resume}"
        warnings.warn(message, stacklevel=4)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """After any failure write no more, since rows and states may then be out of step."""
        if self._failure is not None:
            raise self._failure
        try:
            with plain_os_errors():
                yield
        except BaseException as error:
            self._failure = error
            if isinstance(error, OSError):
                error.add_note(
                    f"The store {self._files.name} keeps its last save. Once it can be written, "
                    "the same call goes on from there."
                )
            raise

    def add(self, index: int, added: SegmentDraws) -> None:
        """Take a chain's new rows and its state. They count from the next save."""
        with self._writing():
            self._store.lock.renew()
            if not self._has_written:
                self._has_written = True
                for name in self._files.names(PRIVATE_FOLDER):
                    if name.endswith(PARTIAL):  # a run was killed while it wrote this
                        self._files.delete(f"{PRIVATE_FOLDER}/{name}")
            after_warmup = max(self._tune, added.checkpoint.done) - max(
                self._tune, self.checkpoints[index].done
            )
            for (group, name), writer in self._writers[index].items():
                rows = (added.values if group.endswith("posterior") else added.stats)[name]
                split = len(rows) - after_warmup
                writer.add(rows[:split] if group.startswith("warmup_") else rows[split:])
        self.checkpoints[index] = added.checkpoint
        self._unsaved.add(index)

    def save(self, now: bool) -> None:
        """Save every chain and show readers the new draws: now, or if it is time to."""
        if not now and (not self._unsaved or time.monotonic() - self._saved_at < _SAVE_SECONDS):
            return
        self._saved_at = time.monotonic()
        with self._writing():
            self._store.lock.renew()
            if self._unsaved:
                self._seconds += self._saved_at - self._began
                self._began = self._saved_at
            self._save_chains(sorted(self._unsaved))
            self._unsaved.clear()
            lengths = self._lengths(min(checkpoint.done for checkpoint in self.checkpoints))
            self._groups.publish(lengths, self._seconds)

    def _save_chains(self, indices: Sequence[int]) -> None:
        for index in indices:
            for writer in self._writers[index].values():
                writer.flush()
        self._files.sync()
        for index in indices:
            self._put_state(index)
        self._files.sync(RUN_KEY)  # and any state beside it that a killed run left unsynced

    def _put_state(self, index: int) -> None:
        writers, checkpoint = self._writers[index], self.checkpoints[index]
        state = {
            "run": self._store.record["id"],
            "index": index,
            "done": checkpoint.done,
            "seconds": self._seconds,
            "checksums": {self._specs[key].path: writer.crc for key, writer in writers.items()},
            "format": migrations.FORMAT,
            "progress": {} if checkpoint.state is None else {"chain": checkpoint.state},
        }
        self._files.put(_chain_key(index), npz.encode(state))

    def save_checks(self) -> None:
        """Keep what was measured of the draws, so that a finished run need not measure it again."""
        if self.checks and self._has_written:
            with suppress(OSError), self._writing():  # they only save time
                self._store.lock.renew()
                checks = {"run": self._store.record["id"], "checks": self.checks}
                self._files.put(_CHECKS_KEY, npz.encode(checks))

    def posterior(self, names: Sequence[str], draws: int) -> Posterior:
        """Return the first draws of every chain, unread."""
        return {name: self._groups.lazy(self._specs["posterior", name], draws) for name in names}

    def result(self, done: Mapping[int, int]) -> InferenceData | None:
        """Return these chains, up to these numbers of draws with warm-up, unread."""
        past_warmup = max(done.values(), default=0) > self._tune
        if not past_warmup and not any(group.startswith("warmup_") for group, _ in self._specs):
            return None
        start = self._tune if past_warmup else 0
        chains, end = kept_chains(done, start)
        if end <= start:
            return None
        groups, lengths = datasets(self._template), self._lengths(end)
        for group in groups.keys() & _GROUPS:
            example, length = groups[group], lengths[group]
            if not length:
                del groups[group]
                continue
            variables = {
                name: self._groups.lazy(self._specs[group, name], length)
                for name in map(str, example.data_vars)
                if (group, name) in self._specs
            }
            labels = {"draw": int(example["draw"][0]) + np.arange(length)}
            coords = {name: labels.get(str(name), at) for name, at in example.coords.items()}
            attrs = example.attrs | {"sampling_time": self._seconds}
            attrs["tuning_steps"] = lengths["warmup_posterior"]
            groups[group] = xr.Dataset(variables, coords, attrs).isel(chain=chains)
        return container(groups)


def _chain_key(index: int) -> str:
    return f"{PRIVATE_FOLDER}/chain-{index}.npz"
