"""Progress goes to standard error, and to `lfgibbs status`.

A terminal gets a bar for the present stage. A log gets a line now and then, while a stage is long. Both keep
one line for each round, which says where its time went.
"""

import math
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import TypeVar

from lfgibbs_ray.arrays import Json
from lfgibbs_ray.errors import Error
from lfgibbs_ray.pipeline.settings import Schedule

# Lines are rare, so that a log stays short. The status replaces itself, so it can be written often.
_LINE_SECONDS, _STATUS_SECONDS = 15.0, 1.0


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def progress_text(status: Json) -> str:
    """Say how far a stage is. The status of an earlier release has no unit and no time left."""
    text = f"{status['stage']}: {status['done']:,} of {status['total']:,} {status.get('unit', '')}".rstrip()
    text += " (warming up)" * status.get("warming_up", False)
    left = status.get("seconds_left")
    return text if left is None else f"{text}, about {duration(math.ceil(left))} left"


class Meter:
    """This counts a stage's work. An executor raises `done`, and then calls `refresh`."""

    def __init__(self, name: str, total: int, done: int = 0, unit: str = "") -> None:
        self.name, self.total, self.done, self.unit = name, total, done, unit
        self.show: Callable[[], None] = lambda: None
        # Starting up can take long, so the pace is measured from the first piece of work that ends.
        self._at_start = done
        self._first_end: tuple[float, int] | None = None

    def refresh(self) -> None:
        if self.done > self._at_start and not self._first_end:
            self._first_end = time.monotonic(), self.done
        self.show()

    def _seconds_left(self) -> float | None:
        since, done_then = self._first_end or (0.0, self.done)
        if not done_then < self.done < self.total:
            return None
        return (time.monotonic() - since) * (self.total - self.done) / (self.done - done_then)

    def status(self) -> Json:
        counts = {"done": self.done, "total": self.total, "unit": self.unit}
        return {"stage": self.name, "seconds_left": self._seconds_left()} | counts


class ChainMeter(Meter):
    """The work is the blocks' sweeps, but what is shown are the draws, since the user asked for those."""

    def __init__(self, name: str, schedule: Schedule, chains: list[int], reached: Mapping[int, int]) -> None:
        """`chains` has the number of chains in each block, and `reached` the sweeps that each has made."""
        super().__init__(name, schedule.sweeps * len(chains), sum(reached.values()), "draws")
        self.schedule, self.chains, self.reached = schedule, chains, dict(reached)

    def reach(self, block: int, sweeps: int) -> None:
        self.done += sweeps - self.reached[block]
        self.reached[block] = sweeps

    def status(self) -> Json:
        warmup, draws, thin = self.schedule
        kept = sum(max(sweeps - warmup, 0) // thin * self.chains[at] for at, sweeps in self.reached.items())
        return super().status() | {"done": kept, "total": draws * sum(self.chains), "warming_up": not kept}


M = TypeVar("M", bound=Meter)


class Progress:
    def __init__(self, visible: bool, save: Callable[[Json], None] | None = None) -> None:
        self.visible, self.save = visible, save
        self._line_due = time.monotonic() + _LINE_SECONDS
        self._ended: list[str] = []  # These stages have ended since the last round's line.

    def _print(self, line: str) -> None:
        self._line_due = time.monotonic() + _LINE_SECONDS
        if self.visible:
            print(line, file=sys.stderr, flush=True)

    def _record(self, meter: Meter) -> None:
        if self.save:
            with suppress(Error, OSError):  # The work itself reports a store that cannot be written.
                self.save(meter.status())

    def end_round(self, name: str) -> None:
        """Print one line on the stages that have ended, if any have."""
        if self._ended:
            self._print(f"{name}: {', '.join(self._ended)}")
        self._ended = []

    def meter(self, name: str, total: int, done: int = 0, unit: str = "") -> AbstractContextManager[Meter]:
        return self.showing(Meter(name, total, done, unit))

    @contextmanager
    def showing(self, meter: M) -> Iterator[M]:
        began = status_due = time.monotonic()
        with ExitStack() as stack:
            bar = _bar(stack, meter) if self.visible and sys.stderr.isatty() else None

            def show() -> None:
                nonlocal status_due
                if bar:
                    bar()
                elif time.monotonic() >= self._line_due and meter.done < meter.total:
                    self._print(progress_text(meter.status()))
                if time.monotonic() >= status_due:
                    status_due = time.monotonic() + _STATUS_SECONDS
                    self._record(meter)

            meter.show = show
            meter.refresh()
            yield meter
            self._record(meter)
        seconds, counted = time.monotonic() - began, f" ({meter.status()['total']:,} {meter.unit})"
        if meter.unit or seconds >= 1:
            self._ended.append(
                f"{meter.name.partition(',')[0]} {duration(seconds)}{counted * bool(meter.unit)}"
            )


def _bar(stack: ExitStack, meter: Meter) -> Callable[[], None]:
    from rich import console, progress

    columns = progress.BarColumn(20), progress.TextColumn("{task.description}")
    bars = stack.enter_context(
        progress.Progress(
            *columns, console=console.Console(stderr=True), redirect_stdout=False, transient=True
        )
    )
    task = bars.add_task(meter.name, total=meter.total)
    return lambda: bars.update(task, completed=meter.done, description=progress_text(meter.status()))
