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

import xarray as xr

from pymc_mala._chain.plain import check_keys
from pymc_mala._compat.arviz import InferenceData, datasets
from pymc_mala._sampling.measures import Convergence, Posterior, WorstCoordinate
from pymc_mala._sampling.results import GROWING_GROUPS, Template, assemble, group_lengths
from pymc_mala._sampling.segment import (
    ChainSetup,
    Checkpoint,
    CompiledModel,
    Segment,
    SegmentDraws,
    SegmentLimits,
)
from pymc_mala._sampling.store import identity, npz, recompute
from pymc_mala._sampling.store.arrays import ArraySpec
from pymc_mala._sampling.store.groups import StoredGroups, array_specs
from pymc_mala._sampling.store.keys import KeyRules
from pymc_mala._sampling.store.labels import warn_of_changes
from pymc_mala._sampling.store.lazy import lazy_draws
from pymc_mala._sampling.store.lock import PRIVATE_FOLDER
from pymc_mala._sampling.store.probes import Prober
from pymc_mala._sampling.store.rows import RowWriter
from pymc_mala._sampling.store.store import CREATING_KEY, FORMAT, FORMAT_ATTRIBUTE, RUN_KEY, Store
from pymc_mala._steps.maps import MapsChangedError
from pymc_mala._storage import migrations
from pymc_mala._storage.disk import PARTIAL

_CHECKS_KEY = f"{PRIVATE_FOLDER}/checks.npz"
_GROUPS = (*GROWING_GROUPS, "observed_data", "constant_data")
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
        template: Template,
        method: str,
        seed: str,
    ) -> None:
        self._store, self._files = store, store.files
        self.done: list[int] = []
        self.checkpoints: list[Checkpoint] = []
        self.checks: dict[int, Convergence] = {}
        self._writers: list[dict[tuple[str, str], RowWriter]] = []  # by chain, group and name
        self._unsaved: set[int] = set()
        self._seconds, self._has_written, self._has_new_rows = 0.0, False, False
        self._failure: BaseException | None = None
        self._cannot_resume: str | None = None  # why not
        self._tune, self._template = setups[0].tune, template
        now = identity.describe(compiled, setups, template, method, seed)
        prober = Prober(compiled, setups[0])
        if self._store.record:
            stored = self._store.record["identity"]
            if not (reason := identity.difference(stored, now)):
                now |= identity.probe(prober, stored["points"])
                reason = identity.difference_in_values(stored, now)
            if not reason:
                self._load(len(setups))
                reason = self._try_chains(prober)
            if reason:
                advice = "To go on with it, repeat its call. For a new run, use another `store`."
                raise self._store.refusal(f"holds a run of {reason}", advice)
        elif self._files.read_only:
            raise self._store.refusal("is read-only, and holds no run")
        else:
            with self._writing():
                self._create(template, now | identity.probe(prober))
        warn_of_changes(template, self._groups.specs)
        self._began = self._saved_at = time.monotonic()
        starts = self._store.record["identity"]["starts"]
        self.setups: Sequence[ChainSetup] = [
            setup._replace(position=start) for setup, start in zip(setups, starts, strict=True)
        ]

    def _create(self, template: Mapping[str, xr.Dataset], description: dict[str, Any]) -> None:
        files, chains = self._files, description["settings"]["chains"]
        template = {name: template[name] for name in _GROUPS if name in template}
        files.put(CREATING_KEY, b"")
        files.sync()
        specs = array_specs(template, chains, KeyRules.of(files, CREATING_KEY))
        for name in self._store.names() & set(_GROUPS):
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
        self._save_states(range(chains))
        files.delete(CREATING_KEY)

    def _open_groups(self) -> None:
        specs = [ArraySpec(**fields) for fields in self._store.record["arrays"]]
        self._groups = StoredGroups(self._files, specs, self._store.record["first_draw"])
        self._specs = {(spec.group, spec.name): spec for spec in specs if spec.holds_draws}

    def _add_chain(self, checkpoint: Checkpoint, checksums: Mapping[str, int]) -> None:
        index, rows = len(self.checkpoints), group_lengths(checkpoint.done, self._tune)
        arrays = self._groups.arrays
        writers = {
            key: RowWriter(arrays[spec.path], index, rows[spec.group], checksums[spec.path])
            for key, spec in self._specs.items()
        }
        self.checkpoints.append(checkpoint)
        self.done.append(checkpoint.done)
        self._writers.append(writers)

    def _lengths(self) -> dict[str, int]:
        """Return the rows in each growing group that every chain's state counts."""
        return group_lengths(min(checkpoint.done for checkpoint in self.checkpoints), self._tune)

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
            self._groups.verify(self._lengths())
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

    def _try_chains(self, prober: Prober) -> str | None:
        """Say how the saved chains differ from the model, and find out whether they can go on."""
        states = [x.state for x in self.checkpoints if x.state is not None]
        idata = self.result(dict(enumerate(self.done)), is_over=True)
        with self._store.reading():
            try:
                for state in states:
                    prober.compiled.sampler.resume(state)
            except MapsChangedError as error:  # the draws open all the same
                self._cannot_resume = str(error)
                return None
        return recompute.difference(prober, {} if idata is None else datasets(idata), states)

    def require(self, done: int) -> None:
        """Raise if the chains cannot be taken to this many draws, warm-up included."""
        is_short, draws = done > min(self.done), self._lengths()["posterior"]
        if is_short and self._files.read_only:
            advice = "Ask for no more, or open it for writing."
            raise self._store.refusal(f"is read-only, and holds {draws} draws", advice)
        if self._cannot_resume is None:
            return
        if is_short:
            also = f", and so does `sample` with up to {draws} `draws`" if draws else ""
            advice = f"{self._cannot_resume} `xarray.open_datatree` opens the store{also}."
            raise self._store.refusal("holds a run that cannot go on", advice)
        message = f"The run in {self._files.name} can only be read. {self._cannot_resume}"
        warnings.warn(message, stacklevel=5)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """After any failure write no more, since rows and states may then be out of step."""
        if self._failure is not None:
            raise self._failure
        try:
            yield
        except BaseException as error:
            self._failure = error
            if isinstance(error, OSError):
                error.add_note(
                    f"The store {self._files.name} keeps its last save. Once it can be written, "
                    "the same call goes on from there."
                )
            raise

    def segment(self, index: int, until: int) -> Segment:
        limits = SegmentLimits(_SEGMENT_SECONDS, _SEGMENT_VALUES)
        return Segment(self.setups[index], self.checkpoints[index], until, limits)

    def add(self, index: int, added: SegmentDraws) -> None:
        """Take a chain's new rows, and its state if it has one. Nothing is written yet."""
        done, state = added.checkpoint
        after_warmup = max(self._tune, done) - max(self._tune, self.done[index])
        for (group, name), writer in self._writers[index].items():
            rows = (added.values if group.endswith("posterior") else added.stats)[name]
            split = len(rows) - after_warmup
            if len(rows := rows[:split] if group.startswith("warmup_") else rows[split:]):
                (writer.last if state is None else writer.waiting).append(rows)
        self.done[index], self._has_new_rows = done, True
        if state is not None:
            self.checkpoints[index] = added.checkpoint
            self._unsaved.add(index)

    def save(self, now: bool) -> None:
        """Write the chunks that are full. Now, or if it is time to, save and publish all."""
        now |= bool(self._unsaved) and time.monotonic() - self._saved_at >= _SAVE_SECONDS
        if self._files.read_only or not (now or self._has_new_rows):
            return
        with self._writing():
            self._store.lock.renew()
            if self._unsaved and not self._has_written:
                self._has_written = True
                for name in self._files.names(PRIVATE_FOLDER):
                    if name.endswith(PARTIAL):  # a run was killed while it wrote this
                        self._files.delete(f"{PRIVATE_FOLDER}/{name}")
            if now:
                self._saved_at = time.monotonic()
            due = [x for writers in self._writers for x in writers.values() if x.due(now)]
            self._files.each(lambda writer: writer.write(now), due)
            self._has_new_rows = False
            if now:
                if self._unsaved:
                    self._seconds += self._saved_at - self._began
                    self._began = self._saved_at
                self._save_states(sorted(self._unsaved))
                self._unsaved.clear()
                self._groups.publish(self._lengths(), self._seconds)

    def _save_states(self, indices: Sequence[int]) -> None:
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
        if self.checks and self._has_written and self._failure is None:
            with suppress(OSError), self._writing():  # they only save time
                self._store.lock.renew()
                checks = {"run": self._store.record["id"], "checks": self.checks}
                self._files.put(_CHECKS_KEY, npz.encode(checks))

    def posterior(self, names: Sequence[str], draws: int) -> Posterior:
        """Return the first draws of every chain, unread."""
        return self._draws("posterior", list(range(len(self.done))), draws, names)

    def result(self, done: Mapping[int, int], is_over: bool) -> InferenceData | None:
        """Return these chains, up to these numbers of draws with warm-up, unread."""
        return assemble(self._template, done, self._tune, self._seconds, self._draws)

    def _draws(
        self, group: str, chains: list[int], length: int, names: Sequence[str] | None = None
    ) -> dict[str, xr.Variable]:
        found = {}
        for name in names or [name for own, name in self._specs if own == group]:
            array = self._groups.arrays[self._specs[group, name].path]
            writers = {index: self._writers[index][group, name] for index in chains}
            found[name] = lazy_draws(array, writers, length)
        return found


def _chain_key(index: int) -> str:
    return f"{PRIVATE_FOLDER}/chain-{index}.npz"
