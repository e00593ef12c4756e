"""A calibration, written into the user's config. The rest of it stays as it is, comments and all."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import tomlkit

from streamreach.calibration.result import Calibration
from streamreach.formats.configs.loading import PATH_KEYS, inline

MARK = "#: "  # starts the lines that the next calibration replaces
DIRECTS = f"\n{MARK}Each of these is a model of its own for one step, with one more assumed bound."
NOTES = {
    "angles": "in radians, reported modulo a turn",
    "change": "each row of terms gives the change of its state",
    "terms": "none, as the [[response]] tables below are the model",
    "monomials": "without the terms that the log cannot tell apart",
    "process": "{margin:g} times the least that fits",
    "inputs": "their range in the log",
    "rate": "the most that each input changes in a step; from the log",
    "likely": "the share of states that the likely box holds in the long run",
    "policy": "when a sample breaks a bound, report it, raise the bound and go on",
    "recover": "after a lasting change of the plant, learn it anew and return to the stated bound",
    "standoff": "the share of a region's extent that the guard keeps clear of its limits where it can",
    "on_off": "these inputs are only ever off or on",
    "offline": "it starts from what this log taught",
    "falsified.margin": "times the least bound that fits then",
    "guard.margin": "proofs hold for noise of this many times its bound, and more beyond the known ranges",
}


def _rebase(table: Any, old: Path, new: Path) -> None:
    """Keep relative paths pointing at the same files from the new config's folder."""

    def moved(name: str) -> str:
        return name if Path(name).is_absolute() or name.startswith("~") else os.path.relpath(old / name, new)

    for key in PATH_KEYS:
        if key in table:
            table[key] = moved(table[key]) if isinstance(table[key], str) else [moved(name) for name in table[key]]


def _direct(direct: dict[str, Any]) -> str:
    keys = {key: direct[key] for key in ("step", "change", "gain") if direct.get(key)} | {
        "noise": inline(direct["noise"])
    }
    terms = {f"terms.{tomlkit.key(state).as_string()}": row for state, row in direct["terms"].items()}
    rows = "".join(f"{key} = {tomlkit.item(row).as_string()}\n" for key, row in terms.items())
    return f"\n[[direct]]\n{tomlkit.dumps(keys)}{rows}"


def _response(response: dict[str, Any]) -> str:
    return "\n[[response]]\n" + "".join(
        f"{key} = {tomlkit.item(value).as_string()}\n" for key, value in response.items()
    )


def rewritten(text: str, report: list[str], result: Calibration, logs: Sequence[Path], old: Path, new: Path) -> str:
    """`old` and `new` are the folders that the config comes from and goes to."""
    document: Any = tomlkit.parse(
        "\n".join(line for line in text.split("\n") if not line.startswith(MARK)).lstrip("\n")
    )
    changes = {section: keys for section, keys in result.changes.items() if section not in ("direct", "response")}
    responses = result.changes["response"]
    tables = () if responses else ("terms", "known", "stop")  # These keys get a table of their own.
    if "falsified" not in document:
        changes["falsified"] = {"policy": "widen", "margin": result.margin}
        if (result.rehearsal or responses) and "window" not in document.get("model", {}):
            changes["falsified"]["recover"] = True
    if (result.rehearsal or responses) and "offline" not in document.get("model", {}):
        paths = [os.path.relpath(log, old) if not log.is_absolute() else str(log) for log in logs]
        changes["model"] = {"offline": paths if len(paths) > 1 else paths[0]} | changes["model"]
    if responses:
        changes["model"] = changes["model"] | {"terms": {}}
    for section, key, value in ((section, *entry) for section, keys in changes.items() for entry in keys.items()):
        table = document.setdefault(section, tomlkit.table())
        if value is None:
            table.pop(key, None)
            continue
        plain = isinstance(table, tomlkit.items.Table)
        if key == "stop" and isinstance(value, dict):
            value = {motion: inline(numbers) for motion, numbers in value.items()}
        table[key] = inline(value) if isinstance(value, dict) and not (plain and key in tables) else value
        if plain and not (key == "terms" and value) and (note := NOTES.get(key) or NOTES.get(f"{section}.{key}")):
            cast(Any, table).value.item(key).comment(note.format(margin=result.margin))
    for section in ("direct", "response", *["noise"] * bool(responses)):
        document.pop(section, None)
    if old.resolve() != new.resolve():
        for table in [
            document["model"],
            document.get("state", {}),
            document.get("log", {}),
            *document.get("source", []),
            *document.get("sink", []),
        ]:
            _rebase(table, old, new)
    heading = "".join(f"{MARK}{line}\n" for line in report)
    directs = "".join(map(_direct, result.changes["direct"]))
    text = f"{heading}\n{tomlkit.dumps(document).rstrip()}\n"
    return text + (DIRECTS + directs if directs else "") + "".join(map(_response, responses))
