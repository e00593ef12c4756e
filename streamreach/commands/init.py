"""Draft a first config from a log."""

import re
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from streamreach.errors import LogError
from streamreach.formats import logs
from streamreach.formats.config import load_config
from streamreach.formats.logs import arrays, cells, records, tables
from streamreach.formats.logs.options import LogOptions, Place, folded
from streamreach.monitor.settings import RESERVED, nearest

ROLES = {
    "t": re.compile(r"t|time|timestamp|stamp|date|datetime|seconds?|secs?|zeit|time(s|ms|us|ns|sec)"),
    "k": re.compile(r"k|step|seq|sequence|counter|sample"),
    "episode": re.compile(r"episode|run|trial|trajectory"),
}
INPUT = re.compile(
    r"u\d*$|input|cmd|command|control|torque|tau\d*$|force|thrust|throttle|steer|pwm|duty|heater|valve|pump|volt"
)
IGNORED = re.compile(r"setpoint|reference|target|desired|^index$|^unnamed|^plan|^plant$")
UNITS = re.compile(r"\s*[(\[][^\d)\]][^)\]]*[)\]]")
WORDS = re.compile(r"[^\W\d]")


def _is_number(cell: str) -> bool:
    return bool(cells.NUMBER.fullmatch(cell.strip().replace("\u2212", "-")))


def _table_columns(path: Path, head: bytes) -> dict[str, bool]:
    """Each column's name, and whether it holds numbers. The header is the line of words that cuts the rows best."""
    best, most = {}, 0
    for layout in tables.layouts(head, len(head) < logs.HEAD, LogOptions.model_validate({})):
        header = [cell.strip() for cell in layout.header]
        if all(WORDS.search(cell) and not _is_number(cell) for cell in header if cell):
            rows = [row for _, row in islice(layout.body(), 30) if len(row) == len(header)]
            columns = {name: any(_is_number(row[at]) for row in rows) for at, name in enumerate(header) if name}
            if len(rows) > 1 and sum(columns.values()) > most:
                best, most = columns, sum(columns.values())
    if not most:
        raise LogError(f"{path}: no header row with numbers below it was found; add a row that names the columns")
    return best


def _leaves(value: Any, path: str) -> dict[str, bool]:
    if not isinstance(value, dict | list):
        return {path: type(value) in (int, float)}
    entries = value.items() if isinstance(value, dict) else enumerate(value)
    return {name: flag for key, entry in entries for name, flag in _leaves(entry, f"{path}.{key}".lstrip(".")).items()}


def _columns(path: Path) -> dict[str, bool]:
    with logs.opened(path) as (file, head, _):
        form, found = logs.form_of(head), dict[str, bool]()
        if form == "bag":
            raise LogError(f"{path}: a bag has no header to draft from; name its topics as docs/logs.md shows")
        if form == "table":
            return _table_columns(path, head)
        if form == "arrays":
            for name, array in arrays.load_arrays(path, head):
                found |= (
                    _leaves([0.0] * min(array.shape), name)
                    if array.ndim == 2
                    else {name: array.dtype.kind in "biuf" and len(array) > 1}
                )
        else:
            for _, document in islice(records.read_documents(Place(path), file, head, None), 20):
                found |= _leaves(document, "")
        return found


def _identifier(column: str, taken: set[str]) -> str:
    name = re.sub(r"\W+", "_", UNITS.sub("", column)).strip("_")[:60] or "signal"
    if vector := re.fullmatch(r"([xu])\.(\d+)", column):
        name = f"{vector[1]}{int(vector[2]) + 1}"
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def _words(column: str) -> list[str]:
    return re.split(r"[\W_]+", UNITS.sub("", column).casefold())


def _chosen(path: Path, wanted: list[str], columns: list[str]) -> list[str]:
    names = {folded(form): column for column in columns for form in (_identifier(column, set()), column)}
    if unknown := [name for name in wanted if folded(name) not in names]:
        raise LogError(f"{path}: there is no column {unknown[0]!r}; the nearest is {nearest(unknown[0], columns)!r}")
    return [name if name in columns else names[folded(name)] for name in wanted]


def _period(path: Path, config: dict[str, Any]) -> float | None:
    loaded = load_config(config)
    stamps = [sample.t for sample in islice(logs.read_logs(loaded, loaded.log, [path]), 2000) if sample.t is not None]
    steps = np.diff(stamps)
    period = float(np.median(steps)) if len(steps) else 0.0
    return float(f"{period:.4g}") if period > 0 and np.mean(np.abs(steps - period) < period / 4) > 0.8 else None


def draft(path: Path, states: list[str], inputs: list[str]) -> str:
    """The roles of columns are guessed from their names, unless `states` or `inputs` give them."""
    columns = _columns(path)
    states, inputs, roles = _chosen(path, states, list(columns)), _chosen(path, inputs, list(columns)), dict[str, str]()
    for column in sorted(columns, key=lambda column: (column not in ROLES, folded(column) == "date")):
        for role, pattern in ROLES.items():
            if (
                role not in roles
                and column not in ("T", "K", *states, *inputs)
                and pattern.fullmatch(folded(UNITS.sub("", column)))
            ):
                roles[role] = column
    rest = [
        c
        for c, numeric in columns.items()
        if numeric and c not in (*roles.values(), *states, *inputs) and not IGNORED.search(folded(c))
    ]
    inputs = inputs or [column for column in rest if INPUT.match(folded(UNITS.sub("", column)).replace(".", ""))]
    if not inputs:
        inputs = [column for column in rest if any(map(INPUT.match, _words(column)))]
    states = states or [column for column in rest if column not in inputs]
    if not states:
        raise LogError(f"{path}: no column looks like a state; name them with --states")
    taken = set(RESERVED)
    names = {column: _identifier(column, taken) for column in states + inputs}
    mapping = {name: column for column, name in names.items() if not re.fullmatch(r"[xu]\.\d+", column)} | roles
    mapping = {name: column for name, column in mapping.items() if name != column}
    name = re.sub(r"[^\w-]+", "-", path.name.split(".")[0])[:60] or "plant"
    plant = {
        "name": name,
        "states": [names[column] for column in states],
        "inputs": [names[column] for column in inputs],
    }
    period = _period(path, {"plant": plant, "log": {"columns": mapping}})
    unused = [column for column in columns if column not in names and column not in roles.values()]
    return "".join(
        [
            "# A draft. Which columns are states and which are inputs is a guess from their names: check it.\n",
            f"# Left out: {', '.join(map(repr, unused))}\n" * bool(unused),
            f"\n{tomlkit.dumps({'plant': plant})}",
            "\n# There is no [model], so `streamreach calibrate` chooses one.\n",
            "\n[forecast]\nhorizon = 5  # steps\n",
            f"\n[stream]\nperiod = {period}  # of the time column; a sample that misses it by a quarter is a gap\n"
            * bool(period),
            f"\n{tomlkit.dumps({'log': {'columns': mapping}})}" * bool(mapping),
            '\n[[source]]\nzmq = "tcp://127.0.0.1:5555"  # or mqtt = "mqtt://127.0.0.1:1883"\n',
            '\n[[sink]]\nzmq = "tcp://127.0.0.1:5556"\n',
        ]
    )
