"""The lines of a text, in bounded memory and time."""

from collections.abc import Iterator
from typing import IO

from streamreach import limits
from streamreach.formats.logs.options import Place


class Lines:
    """A reader calls `used` for each sample, so that a file with endless lines of nothing is refused."""

    def __init__(self, place: Place, text: IO[str], longest: int = limits.LINE_CHARACTERS) -> None:
        self._place, self._text, self._longest, self._idle = place, text, longest, 0
        self.ended = True  # whether the last line read was whole

    def used(self) -> None:
        self._idle = 0

    def __iter__(self) -> Iterator[str]:
        while line := self._text.readline(self._longest):
            self._idle += 1 + len(line) // 10_000
            if len(line) == self._longest:
                raise self._place.fault(f"a line is over {self._longest:,} characters long, so this is not a log")
            if self._idle > limits.IDLE_LINES:
                raise self._place.fault(f"over {limits.IDLE_LINES:,} lines in a row hold no data, so this is not a log")
            self.ended = line.endswith(("\n", "\r"))
            yield line.rstrip("\x1a\0")
