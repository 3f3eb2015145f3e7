"""The request to stop at the next checkpoint: a signal, a stop file, or the approach of a wall-time limit."""

import contextlib
import math
import os
import re
import signal
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from romflow.errors import InputError

_SIGNALS = (signal.SIGTERM, signal.SIGUSR1)
# Of a wall-time limit this fraction, and at most this many seconds, are left for the last checkpoint.
_RESERVE, _LONGEST_RESERVE = 0.1, 60.0
# The stop file may be on a shared file system, and a reduced model's step takes less than a millisecond.
_POLL_SECONDS = 1.0


def parse_duration(text: str) -> float:
    """Seconds, from [DAYS-]HOURS:MINUTES:SECONDS or a number with the unit s, m, h or d."""
    text, seconds = text.strip().lower(), 0.0
    if clock := re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,6}):(\d\d?):(\d\d?)", text):
        seconds = sum(int(part or 0) * unit for part, unit in zip(clock.groups(), (86400, 3600, 60, 1), strict=True))
    elif number := re.fullmatch(r"(\d+\.?\d*) *([smhd])", text):
        seconds = float(number[1]) * {"s": 1, "m": 60, "h": 3600, "d": 86400}[number[2]]
    if not seconds:
        raise InputError(f"--wall-time {text}: write a time such as 1:30:00, 2-00:00:00, 90m or 45s")
    return seconds


def _watch_stop_file() -> Path | None:
    """The file whose existence asks for a stop, for launchers that do not pass signals on.

    A second file beside it tells the job's script that a rank can see the first, and that no signal is needed.
    """
    if not (name := os.environ.get("ROMFLOW_STOP_FILE")):
        return None
    with contextlib.suppress(OSError):
        Path(f"{name}.watched").touch()
    return Path(name)


class Stop:
    """One process's view. Without `listening` and `limit` it never asks to stop."""

    def __init__(self) -> None:
        self._start, self._deadline = time.monotonic(), math.inf
        self._request: str | None = None
        self._file: Path | None = None
        self._next_poll = -math.inf
        self._listening = False

    def limit(self, seconds: float) -> None:
        """Allow this long from when this object was made."""
        self._deadline = self._start + seconds - min(_RESERVE * seconds, _LONGEST_RESERVE)

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        before, self._listening = [signal.getsignal(number) for number in _SIGNALS], True
        self.arm()
        self._file = _watch_stop_file()
        try:
            yield
        finally:
            self._listening, self._file = False, None
            for number, handler in zip(_SIGNALS, before, strict=True):
                signal.signal(number, handler or signal.SIG_DFL)

    def arm(self) -> None:
        """Call it again after PETSc has started, which takes SIGTERM for itself."""
        for number in _SIGNALS if self._listening else ():
            signal.signal(number, self._note)
            signal.siginterrupt(number, False)

    def _note(self, number: int, frame: Any) -> None:
        self._request = signal.Signals(number).name

    def reason(self, needed: float = 0.0) -> str | None:
        """Why work that takes `needed` seconds should not begin, or None."""
        now = time.monotonic()
        if self._file and now >= self._next_poll:
            self._next_poll = now + _POLL_SECONDS
            if os.path.exists(self._file):
                self._request = self._request or f"the stop file {self._file}"
        return self._request or ("the wall-time limit" if now + needed > self._deadline else None)
