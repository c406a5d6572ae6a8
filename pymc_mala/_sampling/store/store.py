"""A run in a Zarr store: open it, refuse what does not belong, add to it, and save.

A save writes a chain's rows, waits for the disk, and then replaces the one key that holds its state
and counts them. So after a kill or a power cut at any moment, each chain has a state, and all the
rows that came before it.
"""

import json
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
from pymc_mala._compat.arviz import container, datasets
from pymc_mala._compat.disk import PARTIAL
from pymc_mala._compat.zarr import open_shelf, plain_os_errors
from pymc_mala._sampling.job import Compiled, Leg, Limits, Mark, Task
from pymc_mala._sampling.results import Converter, kept_chains
from pymc_mala._sampling.store import identity, records
from pymc_mala._sampling.store.column import Column
from pymc_mala._sampling.store.groups import Groups, Spec, plan
from pymc_mala._sampling.store.keys import Rules
from pymc_mala._sampling.store.labels import warn_of_changes
from pymc_mala._sampling.store.lock import OWN, Lock
from pymc_mala._steps.maps import MapsChangedError
from pymc_mala._steps.sampler import Sampler

FORMAT = 2
_FORMAT_ATTRIBUTE = "pymc_mala_store_format"
_RUN, _CHECKS = f"{OWN}/run.npz", f"{OWN}/checks.npz"
# While this key exists, the store is being made in a folder that was empty, and has no draws.
_CREATING = f"{OWN}/creating"
_GROUPS = ("posterior", "sample_stats", "warmup_posterior", "warmup_sample_stats")
_FIXED_GROUPS = ("observed_data", "constant_data")
_STATE = "run", "index", "done", "seconds", "checksums", "format", "progress"

# A chain reports at least this often, and what was reported is saved at least this often, in
# seconds. A kill loses at most their sum.
_LEG_SECONDS, _SAVE_SECONDS = 3.0, 4.0
# A chain also reports when it holds this many numbers, 16 MB.
_LEG_VALUES = 2**21


class Store:
    """A locked store. Call ``begin`` before the rest, and ``close`` at the end."""

    def __init__(self, location: Any) -> None:
        self._shelf = open_shelf(location)
        self._check_kind()
        self._lock = Lock(self._shelf)
        try:
            self._record = self._read_record()
        except BaseException:
            self.close()
            raise
        self.limits = Limits(_LEG_SECONDS, _LEG_VALUES)
        self.marks: list[Mark] = []
        self.checks: dict[str, Any] = {}
        self._columns: list[dict[tuple[str, str], Column]] = []
        self._unsaved: set[int] = set()
        self._seconds, self._has_written = 0.0, False
        self._failure: BaseException | None = None
        self._refusal: str | None = None  # why its chains cannot go on

    def close(self) -> None:
        self._lock.release()

    @property
    def settings(self) -> dict[str, Any]:
        """The settings of the stored run. A new store has none."""
        return self._record["identity"]["settings"] if self._record else {}

    def _refuse(self, reason: str, advice: str = "Use another `store`.") -> ValueError:
        return ValueError(f"The store {self._shelf.name} {reason}. {advice} It was not changed.")

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """Report whatever cannot be understood as damage."""
        try:
            yield
        except (OSError, MemoryError):
            raise
        except Exception as error:
            detail = str(error).rstrip(".") if type(error) is ValueError else repr(error)
            advice = "Restore it from a copy, or use another `store`."
            raise self._refuse(f"is damaged: {detail}", advice) from error

    def _format(self) -> Any:
        with suppress(ValueError, AttributeError):
            return json.loads(self._shelf.get(".zattrs") or b"{}").get(_FORMAT_ATTRIBUTE)
        return None

    def _refuse_newer(self, what: str, number: Any, known: int) -> None:
        if isinstance(number, int) and number > known:
            reason = f"is newer than this release: it has {what} {number}, and {known} is the last"
            raise self._refuse(f"{reason} that is known here", "Upgrade pymc-mala.")

    def _check_kind(self) -> None:
        """Refuse what is not ours before taking the lock, which adds a file."""
        number, names = self._format(), self._names()
        self._refuse_newer("format", number, FORMAT)
        if names and OWN not in names:
            if number is not None:
                raise self._refuse(f"is damaged: {OWN} is missing")
            raise self._refuse(f"holds something else, such as {min(names)!r}, and is not empty")

    def _names(self) -> set[str]:
        return set(self._shelf.names()) - {".DS_Store"}

    def _read(self, key: str) -> dict[str, Any]:
        data = self._shelf.get(key)
        if data is None:
            raise ValueError(f"{key} is missing")
        try:
            return records.decode(data)
        except Exception as error:
            raise ValueError(f"{key} cannot be read") from error

    def _read_record(self) -> dict[str, Any]:
        if self._shelf.get(_CREATING) is not None:
            return {}
        if not any(name.endswith(".npz") for name in self._shelf.names(OWN)):
            if not (names := self._names() - {OWN}):
                return {}
            if self._format() is None:
                raise self._refuse(f"holds something else, such as {min(names)!r}")
        with self._reading():
            if (number := self._format()) not in range(1, FORMAT + 1):
                raise ValueError(".zattrs has no format number")
            return migrations.store_record(self._read(_RUN), number)

    def begin(
        self, compiled: Compiled, tasks: list[Task], converter: Converter, method: str, seed: str
    ) -> list[Task]:
        """Create the run, or check that this is the stored one. Return the tasks to go on with."""
        self._tune, self._template = tasks[0].tune, converter.template(compiled, tasks)
        template = datasets(self._template)
        now = identity.describe(compiled, tasks, template, method, seed)
        if self._record:
            stored = self._record["identity"]
            if not (reason := identity.difference(stored, now)):
                now |= identity.probe(compiled, tasks[0], stored["points"])
                reason = identity.difference_in_values(stored, now)
            if reason:
                advice = "To go on with it, repeat its call. For a new run, use another `store`."
                raise self._refuse(f"holds a run of {reason}", advice)
            self._load(len(tasks))
            self._try_chains(compiled.sampler)
        else:
            with self._writing():
                self._create(template, now | identity.probe(compiled, tasks[0]))
        warn_of_changes(template, self._groups.specs)
        self._began = self._saved_at = time.monotonic()
        starts = self._record["identity"]["starts"]
        return [task._replace(position=start) for task, start in zip(tasks, starts, strict=True)]

    def _create(self, template: Mapping[str, xr.Dataset], description: dict[str, Any]) -> None:
        shelf, chains = self._shelf, description["settings"]["chains"]
        template = {name: template[name] for name in _GROUPS + _FIXED_GROUPS if name in template}
        shelf.put(_CREATING, b"")
        shelf.sync()
        specs = plan(template, chains, Rules.of(shelf, _CREATING))
        for name in self._names() & {*_GROUPS, *_FIXED_GROUPS}:  # from an attempt that was killed
            shelf.delete(name)
        self._record = {
            "id": uuid.uuid4().hex,
            "identity": description,
            "arrays": [spec._asdict() for spec in specs],
            "first_draw": int(template["posterior"]["draw"][0]),
        }
        self._open_groups()
        self._groups.create(template, {_FORMAT_ATTRIBUTE: FORMAT})
        shelf.put(_RUN, records.encode(self._record))
        for _ in range(chains):
            self._add_chain(Mark(), {spec.path: 0 for spec in specs})
        self._save_chains(range(chains))
        shelf.delete(_CREATING)

    def _open_groups(self) -> None:
        specs = [Spec(**fields) for fields in self._record["arrays"]]
        self._groups = Groups(self._shelf, specs, self._record["first_draw"])
        self._specs = {(spec.group, spec.name): spec for spec in specs if spec.holds_draws}

    def _add_chain(self, mark: Mark, checksums: Mapping[str, int]) -> None:
        index, rows = len(self.marks), self._lengths(mark.done)
        columns = {
            key: Column(self._groups, spec, index, rows[spec.group], checksums[spec.path])
            for key, spec in self._specs.items()
        }
        self.marks.append(mark)
        self._columns.append(columns)

    def _lengths(self, done: int) -> dict[str, int]:
        """Return the rows in each growing group after this many draws, warm-up included."""
        warmup = min(done, self._tune)
        return {name: warmup if name.startswith("warmup_") else done - warmup for name in _GROUPS}

    def _load(self, chains: int) -> None:
        with self._reading():
            states = [self._read(_chain_key(index)) for index in range(chains)]
        for state in states:
            self._refuse_newer("chains of format", state.get("format"), migrations.FORMAT)
        with self._reading():
            self._open_groups()
            for index, state in enumerate(states):
                check_keys(state, _STATE, _chain_key(index))
                if (state["run"], state["index"]) != (self._record["id"], index):
                    raise ValueError(f"{_chain_key(index)} belongs to another chain")
                progress = migrations.sampling_state(state)["progress"]
                check_keys(progress, ["chain"] if progress or state["done"] else [], "progress")
                paths = [spec.path for spec in self._specs.values()]
                check_keys(state["checksums"], paths, "list of checksums")
                self._add_chain(Mark(state["done"], progress.get("chain")), state["checksums"])
            self._groups.verify(self._lengths(min(mark.done for mark in self.marks)))
            for columns in self._columns:
                for column in columns.values():
                    column.verify()
            self._seconds = max(state["seconds"] for state in states)
            if self._shelf.get(_CHECKS) is not None:
                checks = self._read(_CHECKS)
                self.checks = checks["checks"] if checks["run"] == self._record["id"] else {}

    def _try_chains(self, sampler: Sampler) -> None:
        """Find out whether the saved chains can go on. Their draws open either way."""
        states = [mark.saved for mark in self.marks if mark.saved is not None]
        with self._reading():
            try:
                for saved in states:
                    sampler.resume(saved)
            except MapsChangedError as error:
                self._refusal = str(error)

    def expect(self, done: int) -> None:
        """Raise if the chains cannot be taken to this many draws, warm-up included."""
        if self._refusal is None:
            return
        least = min(mark.done for mark in self.marks)
        if done > least:
            draws = self._lengths(least)["posterior"]
            also = f", and so does `sample` with up to {draws} `draws`" if draws else ""
            advice = f"{self._refusal} `xarray.open_datatree` opens the store{also}."
            raise self._refuse("holds a run that cannot go on", advice)
        message = f"The run in {self._shelf.name} can only be read. {self._refusal}"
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
                    f"The store {self._shelf.name} keeps its last save. Once it can be written, "
                    "the same call goes on from there."
                )
            raise

    def add(self, index: int, leg: Leg) -> None:
        """Take a chain's new rows and its state. They count from the next save."""
        with self._writing():
            self._lock.renew()
            if not self._has_written:
                self._has_written = True
                for name in self._shelf.names(OWN):
                    if name.endswith(PARTIAL):  # a run was killed while it wrote this
                        self._shelf.delete(f"{OWN}/{name}")
            after_warmup = max(self._tune, leg.mark.done) - max(self._tune, self.marks[index].done)
            for (group, name), column in self._columns[index].items():
                rows = (leg.values if group.endswith("posterior") else leg.stats)[name]
                split = len(rows) - after_warmup
                column.add(rows[:split] if group.startswith("warmup_") else rows[split:])
        self.marks[index] = leg.mark
        self._unsaved.add(index)

    def save(self, now: bool) -> None:
        """Save every chain and show readers the new draws: now, or if it is time to."""
        if not now and (not self._unsaved or time.monotonic() - self._saved_at < _SAVE_SECONDS):
            return
        self._saved_at = time.monotonic()
        with self._writing():
            self._lock.renew()
            if self._unsaved:
                self._seconds += self._saved_at - self._began
                self._began = self._saved_at
            self._save_chains(sorted(self._unsaved))
            self._unsaved.clear()
            lengths = self._lengths(min(mark.done for mark in self.marks))
            self._groups.publish(lengths, self._seconds)

    def _save_chains(self, indices: Sequence[int]) -> None:
        for index in indices:
            for column in self._columns[index].values():
                column.flush()
        self._shelf.sync()
        for index in indices:
            self._put_state(index)
        self._shelf.sync(_RUN)  # and any state beside it that a killed run left unsynced

    def _put_state(self, index: int) -> None:
        columns, mark = self._columns[index], self.marks[index]
        state = {
            "run": self._record["id"],
            "index": index,
            "done": mark.done,
            "seconds": self._seconds,
            "checksums": {self._specs[key].path: column.crc for key, column in columns.items()},
            "format": migrations.FORMAT,
            "progress": {} if mark.saved is None else {"chain": mark.saved},
        }
        self._shelf.put(_chain_key(index), records.encode(state))

    def save_checks(self) -> None:
        """Keep what was measured of the draws, so that a finished run need not measure it again."""
        if self.checks and self._has_written:
            with suppress(OSError), self._writing():  # they only save time
                self._lock.renew()
                checks = {"run": self._record["id"], "checks": self.checks}
                self._shelf.put(_CHECKS, records.encode(checks))

    def posterior(self, names: Sequence[str], draws: int) -> dict[str, Any]:
        """Return the first draws of every chain, unread."""
        return {name: self._groups.lazy(self._specs["posterior", name], draws) for name in names}

    def result(self, done: Mapping[int, int]) -> Any:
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
    return f"{OWN}/chain-{index}.npz"
