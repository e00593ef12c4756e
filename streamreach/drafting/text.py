"""Write a draft as TOML, and list its signals in words."""

from typing import Any

import tomlkit

from streamreach.drafting.roles import CHATTER
from streamreach.formats.configs.loading import inline
from streamreach.formats.logs.survey import ROWS, Found

LISTED = 60  # Signals.
COMMENTS = {
    "horizon": "steps",
    "rate": "the setpoints are held at their present values",
    "period": "between steps, in the unit of the time",
    "align": "steps follow the readings of this state, which come once a period",
    "resample": "the signals come at uneven times, or at rates of their own",
    "stale": "a state is not interpolated between readings that are further apart",
    "tag": "each row is one reading, and this column names its signal",
    "date_order": "of day, month and year",
    "missing": "these numbers mean that there is no reading",
}
Limits = dict[str, tuple[float, float]]


def table(name: str, entries: dict[str, Any]) -> str:
    plain = {key: value for key, value in entries.items() if not isinstance(value, dict)}
    lines = [
        tomlkit.dumps({key: value}).rstrip() + f"  # {COMMENTS.get(key)}" * (key in COMMENTS)
        for key, value in plain.items()
    ]
    text = "\n".join([f"\n[{name}]", *lines, ""]) if lines else ""
    for key, inner in entries.items():
        if key not in plain and inner:
            body = {item: inline(value) if isinstance(value, dict) else value for item, value in inner.items()}
            text += f"\n[{name}.{key}]\n{tomlkit.dumps(body)}"
    return text


def _rounded(limits: Limits, names: list[str], end: int) -> dict[str, float]:
    return {name: float(f"{limits[name][end]:.3g}") for name in names}


def guard_sections(plant: dict[str, Any], limits: Limits, is_resampled: bool) -> str:
    """Return what a guard needs. The ranges that were seen stand in for its limits."""
    limited = [name for name in plant["states"] if name not in plant.get("angles", ())] or plant["states"]
    inputs = {key: list(_rounded(limits, plant["inputs"], end).values()) for end, key in enumerate(("lo", "hi"))}
    region = {key: inline(_rounded(limits, limited, end)) for end, key in enumerate(("lo", "hi"))}
    return (
        f"\n[forecast.inputs]\n# SET THESE: the least and the most that the guard may command\n{tomlkit.dumps(inputs)}"
        "\n[[region]]  # SET THESE: where the plant must stay. Take out the states that have no limit\n"
        + tomlkit.dumps({"name": "limits", "keep": "in"} | region)
        + "\n[guard]\nlasting = true\n"
        + "commands = true  # `run` answers each wish with a command\n" * (not is_resampled)
    )


def warning_section(states: list[str], limits: Limits) -> str:
    region = tomlkit.dumps({"name": "limit", "keep": "in", "hi": inline(_rounded(limits, states, 1))})
    return f"\n[[region]]  # SET THIS: the limits to warn of, as hi, lo or both\n{region}"


def _rate(found: Found) -> str:
    if found.topic:
        return f"{1 / found.interval:.3g} Hz" if found.interval else "once"
    if found.times:
        return f"every {found.interval:.4g}" if found.interval else "once"
    return f"{len(found.values) / max(found.rows, 1):.0%} of rows"


def listing(signals: list[Found], names: dict[str, Found], states: int, limits: Limits, is_whole: bool) -> list[str]:
    """Return a line for each signal. `is_whole` says that the `limits` are from the whole log."""
    roles = {found: f"{'state' if at < states else 'input'} {name}" for at, (name, found) in enumerate(names.items())}
    spans = {found: limits[name] for name, found in names.items()}
    quiet = [found for found in signals if found not in roles and not CHATTER.search(found.label) and not found.dated]
    shown, lines = [*roles, *(found for found in quiet if found.varies)], []
    for found in shown[:LISTED]:
        span = "{:.4g} to {:.4g}".format(*spans.get(found) or (min(found.values), max(found.values)))
        lines.append(f"  {found.label:44} {_rate(found):>13}  {span:24} {roles.get(found, '')}".rstrip())
    if len(shown) > LISTED:
        lines.append(f"  and {len(shown) - LISTED} more")
    if any(max(found.rows, len(found.values)) >= ROWS for found in shown):
        whole = " The ranges of the states and inputs are from all of it." * is_whole
        lines.append(f"  The guesses are from the start of the log alone: {ROWS:,} rows at most.{whole}")
    still = [found.label for found in quiet if found.values and not found.varies]
    if still:
        lines.append(f"  Left out, as they did not change: {', '.join(still[:12])}" + ", ..." * (len(still) > 12))
    return lines
