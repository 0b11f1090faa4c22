"""Progress goes to standard error, as bars on a terminal and as lines elsewhere, and to `lfgibbs status`."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from lfgibbs_ray.arrays import Json
from lfgibbs_ray.errors import Error

# Lines are rare, so that a log stays short. The status replaces itself, so it can be written often.
_LINE_SECONDS, _STATUS_SECONDS = 15.0, 1.0


class Meter:
    def __init__(self, name: str, total: int, done: int, show: Callable[["Meter"], None]) -> None:
        self.name, self.total, self.done, self._show = name, total, done, show

    def refresh(self) -> None:
        self._show(self)


class Progress:
    def __init__(self, visible: bool, save: Callable[[Json], None] | None = None) -> None:
        self.visible, self.save = visible, save

    def _record(self, meter: Meter) -> None:
        if self.save:
            with suppress(Error, OSError):  # The work itself reports a store that cannot be written.
                self.save({"stage": meter.name, "done": meter.done, "total": meter.total})

    @contextmanager
    def meter(self, name: str, total: int, done: int = 0) -> Iterator[Meter]:
        began = time.monotonic()
        due = {"line": began + _LINE_SECONDS, "status": began}
        with ExitStack() as stack:
            bar = self._bar(stack, name, total, done) if self.visible and sys.stderr.isatty() else None

            def line(meter: Meter) -> None:
                if self.visible and bar is None:
                    print(
                        f"{name}: {meter.done:,} of {total:,} ({time.monotonic() - began:.0f} s)",
                        file=sys.stderr,
                        flush=True,
                    )

            def show(meter: Meter) -> None:
                now = time.monotonic()
                if bar:
                    bar(meter.done)
                if now >= due["line"]:
                    due["line"] = now + _LINE_SECONDS
                    line(meter)
                if now >= due["status"]:
                    due["status"] = now + _STATUS_SECONDS
                    self._record(meter)

            meter = Meter(name, total, done, show)
            line(meter)
            meter.refresh()
            yield meter
            due["line"] = due["status"] = 0
            meter.refresh()

    @staticmethod
    def _bar(stack: ExitStack, name: str, total: int, done: int) -> Callable[[int], None]:
        from rich import console, progress

        columns = (
            progress.TextColumn("{task.description:<22}"),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeRemainingColumn(elapsed_when_finished=True),
        )
        bars = stack.enter_context(
            progress.Progress(*columns, console=console.Console(stderr=True), redirect_stdout=False)
        )
        task = bars.add_task(name, total=total, completed=done)
        return lambda completed: bars.update(task, completed=completed)
