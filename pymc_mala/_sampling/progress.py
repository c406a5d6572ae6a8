"""The progress bar."""

import html
import sys
import time
from collections.abc import Sequence

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn
from rich.theme import Theme

REFRESH_SECONDS = 0.1  # often enough to look continuous


class ProgressBar:
    """One bar for all chains, or one for each if ``style`` has "split" in it."""

    def __init__(self, style: bool | str, theme: Theme | None, chains: int) -> None:
        marimo = sys.modules.get("marimo")  # which shows a terminal's bar only when it has ended
        self._marimo = marimo if style and marimo and marimo.running_in_notebook() else None
        self._progress = Progress(
            "{task.description}",
            BarColumn(),
            MofNCompleteColumn(),
            TimeElapsedColumn(),
            "{task.fields[note]}",
            console=None if theme is None else Console(theme=theme),
            auto_refresh=False,
            disable=not style or self._marimo is not None,
        )
        self._split, self._drawn = "split" in str(style), 0.0
        names = [f"Chain {index}" for index in range(chains)]
        names = names if self._split else [f"Sampling {chains} chains"]
        self._rows = [self._progress.add_task(name, total=None, note="") for name in names]

    def __enter__(self) -> "ProgressBar":
        if not self._progress.disable:
            self._progress.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._progress.disable:
            self._progress.stop()
        elif self._marimo is not None:
            self._draw()

    def show(self, done: Sequence[int], total: int) -> None:
        """Show each chain's draws, out of ``total``."""
        counts = [min(count, total) for count in done]
        if not self._split:
            counts, total = [sum(counts)], total * len(counts)
        for row, count in zip(self._rows, counts, strict=True):
            self._progress.update(row, completed=count, total=total)
        if time.monotonic() - self._drawn > REFRESH_SECONDS:
            self._draw()

    def note(self, text: str) -> None:
        """Show a text after the bar."""
        self._progress.update(self._rows[-1], note=text)
        self._draw()

    def _draw(self) -> None:
        self._drawn = time.monotonic()
        if self._marimo is None:
            self._progress.refresh()
            return
        rows = [
            f'<div>{task.description} <progress value="{task.completed}" max="{task.total or 1}">'
            f"</progress> {task.completed}/{task.total or '?'}, {task.elapsed or 0:.0f} s "
            f"{html.escape(task.fields['note'])}</div>"
            for task in self._progress.tasks
        ]
        self._marimo.output.replace(self._marimo.Html("".join(rows)))
