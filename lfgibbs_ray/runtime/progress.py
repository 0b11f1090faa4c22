"""Progress on standard error: bars on a terminal, plain lines elsewhere. It also feeds `lfgibbs status`."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from lfgibbs_ray.arrays import Json
from lfgibbs_ray.errors import Error

_LINE_SECONDS, _STATUS_SECONDS = 15.0, 1.0


class Stage:
    def __init__(self, name: str, total: int, done: int, show: Callable[["Stage"], None]) -> None:
        self.name, self.total, self.done, self._show = name, total, done, show

    def refresh(self) -> None:
        self._show(self)


class Reporter:
    def __init__(self, visible: bool, save: Callable[[Json], None] | None = None) -> None:
        self.visible, self.save = visible, save

    def _record(self, stage: Stage) -> None:
        if self.save:
            with suppress(Error, OSError):  # the work itself reports a store that cannot be written
                self.save({"stage": stage.name, "done": stage.done, "total": stage.total})

    @contextmanager
    def stage(self, name: str, total: int, done: int = 0) -> Iterator[Stage]:
        began = time.monotonic()
        due = {"line": began + _LINE_SECONDS, "status": began}
        with ExitStack() as stack:
            bar = self._bar(stack, name, total, done) if self.visible and sys.stderr.isatty() else None

            def line(stage: Stage) -> None:
                if self.visible and bar is None:
                    print(
                        f"{name}: {stage.done:,} of {total:,} ({time.monotonic() - began:.0f} s)",
                        file=sys.stderr,
                        flush=True,
                    )

            def show(stage: Stage) -> None:
                now = time.monotonic()
                if bar:
                    bar(stage.done)
                if now >= due["line"]:
                    due["line"] = now + _LINE_SECONDS
                    line(stage)
                if now >= due["status"]:
                    due["status"] = now + _STATUS_SECONDS
                    self._record(stage)

            stage = Stage(name, total, done, show)
            line(stage)
            stage.refresh()
            yield stage
            due["line"] = due["status"] = 0
            stage.refresh()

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
