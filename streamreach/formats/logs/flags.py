"""Find a table's quality columns, and tell which readings they mark as bad."""

import math
import re
from collections.abc import Collection

from streamreach.formats.logs.grids import Grid
from streamreach.formats.logs.options import folded
from streamreach.formats.signals import quality

WORD = r"(?:opc|data)?(?:quality|qualität|qual|validity|valid|isgood|status|qc)(?:code|flag)?"
HEADING = re.compile(rf"(?P<before>.*?)[.:/(\[]?{WORD}[)\]]?(?:\.?\d+)?|{WORD}[.:/(\[]?(?P<after>.+?)[)\]]?")
MOST_CODES = 40


def _signal_of(grid: Grid, at: int) -> str | None:
    """Return the folded heading that a quality column names, "" if it names none, or None if it is no such column."""
    match = HEADING.fullmatch(folded(grid.names[at]))
    return None if match is None else match["before"] or match["after"] or ""


def _stem(heading: str) -> str:
    return re.sub(r"\.?value$|[(\[][^)\]]*[)\]]$", "", folded(heading))


class Flags:
    def __init__(self, grid: Grid, values: list[int], taken: Collection[int] = ()) -> None:
        """`values` are the columns to judge. Those that are `taken` as signals are no quality columns."""
        self._grid = grid
        self._checks: list[tuple[int, set[str], list[int]]] = []  # A column, its bad codes, and places in `values`.
        self.columns: list[int] = []
        named = {at: _signal_of(grid, at) for at in range(len(grid.layout.header)) if at not in taken}
        bare = [at for at, signal in named.items() if signal == ""]
        repeated = len({re.sub(r"\.?\d+$", "", folded(grid.names[at])) for at in bare}) < len(bare)
        for at, signal in named.items():
            if signal:
                judged = [place for place, column in enumerate(values) if _stem(grid.names[column]) == signal]
            else:  # One such column is for the whole row. Of several, each is for the column before it.
                judged = [place for place, column in enumerate(values) if column == at - 1 or not repeated]
            bad = self._bad_codes(at) if signal is not None and judged else None
            if bad is not None:
                self.columns.append(at)
                self._checks += [(at, bad, judged)] if bad else []

    def _bad_codes(self, at: int) -> set[str] | None:
        counts, stated = self._grid.codes(at, MOST_CODES), self._grid.options.good
        bad = quality.bad_codes(folded(self._grid.names[at]), counts) if counts else None
        if counts and stated is not None:
            good = {str(code).casefold() for code in stated}
            others = {code for code in counts if code and re.sub(r"[.,]0*$", "", code.casefold()) not in good}
            return others if bad is not None or others != set(counts) - {""} else None
        return bad

    def mark(self, line: int, row: list[str], values: list[float]) -> None:
        """Replace each bad reading among a row's values by infinity."""
        for at, bad, judged in self._checks:
            code = row[at].strip()
            if code in bad:
                self._grid.place.note(
                    f"the quality {code!r} in column {self._grid.heading(at)!r} marks a bad reading, which is a gap. "
                    "If it means good, list the good codes as good = [...] under [log]",
                    line,
                )
                for place in judged:
                    values[place] = math.inf
