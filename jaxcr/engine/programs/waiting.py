"""What someone who is watching sees, once compiling or a long run has kept them waiting."""

import math
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

_PROGRESS_DELAY = 3.0  # seconds
_PATIENCE = 3.0  # seconds
_PAUSE = 3.0  # seconds without compiling, after which a new wait begins
_MESSAGE = "jaxcr is compiling its programs for data of this size. Later calls will be quicker."


def is_watched() -> bool:
    """Say whether output goes to a terminal or a notebook, and not to a log."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class CompilingWait:
    """A wait spans programs that are compiled one after another, and is announced at most once."""

    def __init__(self) -> None:
        self._began = self._ended = -math.inf
        self._is_announced = False

    @contextmanager
    def compiling(self) -> Iterator[None]:
        now, timer = time.monotonic(), None
        if now - self._ended > _PAUSE:
            self._began, self._is_announced = now, False
        if is_watched() and not self._is_announced:
            # XLA holds this thread until it is done, so another must speak.
            timer = threading.Timer(self._began + _PATIENCE - now, self._announce)
            timer.start()
        try:
            yield
        finally:
            if timer is not None:
                timer.cancel()
                timer.join()
            self._ended = time.monotonic()

    def _announce(self) -> None:
        from tqdm import tqdm

        self._is_announced = True
        tqdm.write(_MESSAGE, file=sys.stderr)  # above any progress bar


class ProgressBar:
    """This bar appears, by default, only once the run proves long. Compiling does not count."""

    def __init__(self, total: int, wanted: bool | None, title: str, unit: str) -> None:
        # A log would fill with the bar's redraws.
        self.wanted = False if wanted is None and not is_watched() else wanted
        self.total, self.done, self.title, self.unit = total, 0, title, unit
        self.began: float | None = None
        self.bar: tqdm | None = None

    def advance(self, count: int) -> None:
        self.began = self.began or time.monotonic()
        is_long = time.monotonic() - self.began > _PROGRESS_DELAY
        if self.bar is None and (is_long if self.wanted is None else self.wanted):
            from tqdm import tqdm

            self.bar = tqdm(
                total=self.total, initial=self.done, desc=self.title, unit=f" {self.unit}"
            )
        self.done += count
        if self.bar is not None:
            self.bar.update(count)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
