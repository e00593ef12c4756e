"""Read a config from TOML."""

import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import Field, PrivateAttr, model_validator

from streamreach import limits
from streamreach.errors import ConfigError
from streamreach.formats.configs.endpoints import FleetConfig, Wiring, validated
from streamreach.formats.encodings import encodings, garbled
from streamreach.formats.logs import read_logs
from streamreach.formats.logs.options import LogOptions
from streamreach.formats.signals.fields import BOOKKEEPING
from streamreach.monitor.design import Design
from streamreach.monitor.sample import Sample
from streamreach.monitor.sections import RESERVED, nearest
from streamreach.monitor.settings import Settings

PATH_KEYS = (
    "path",
    "offline",
    "password_file",
    "ca_file",
    "cert_file",
    "key_file",
    "secret_key_file",
    "server_key",
    "allowed_keys",
    "messages",
)


class Config(Settings, Wiring):
    log: LogOptions = Field(default_factory=lambda: LogOptions.model_validate({}))
    _path: Path | None = PrivateAttr(None)

    @model_validator(mode="after")
    def _known_signals(self) -> Self:
        known = [*self.plant.signals, *RESERVED, "x", "u"]
        for key, names in (("log.columns", self.log.columns), ("stream.fields", self.stream.fields)):
            for name in names:
                if name not in known:
                    raise ValueError(
                        f"{key}: {name!r} is not among plant.states or plant.inputs. Delete its line, or correct it; "
                        f"the nearest known key is {nearest(name, [*self.plant.signals, *BOOKKEEPING])!r}"
                    )
        return self

    @property
    def offline_paths(self) -> list[Path]:
        names = [self.model.offline] if isinstance(self.model.offline, str) else self.model.offline or []
        return [(self._path.parent if self._path else Path()) / name for name in names]

    @property
    def files(self) -> list[Path]:
        """Return all files that this config names."""
        sections = [section for section in (*self.source, *self.sink, self.state, self.log) if section]
        values = [getattr(section, key, None) or [] for section in sections for key in PATH_KEYS]
        return self.offline_paths + [
            Path(name) for value in values for name in ([value] if isinstance(value, str) else value)
        ]

    def offline_samples(self) -> Iterable[Sample]:
        return read_logs(self, self.log, self.offline_paths)

    def design(self) -> Design:
        try:
            return Design(self)
        except ConfigError as error:
            raise ConfigError(f"{self._path or 'config'}: {error}") from None


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(limits.CONFIG_BYTES + 1)
    except (OSError, ValueError) as error:
        raise ConfigError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if len(data) > limits.CONFIG_BYTES:
        raise ConfigError(f"{path} is over {limits.CONFIG_BYTES:,} bytes, too large for a config")
    encoding = encodings(data)[0]
    text = data.decode(encoding, errors="replace").replace("\r\n", "\n").replace("\r", "\n")
    for number, line in enumerate(text.split("\n"), 1):
        if garbled(re.sub(r"""("[^"]*"|'[^']*')|#.*""", r"\1", line), encoding):  # a comment does no harm
            raise ConfigError(
                f"{path}, line {number}: this is not UTF-8, so its names would be garbled; save it as UTF-8"
            )
    return text


def _read(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except ConfigError:
        raise
    except (ValueError, RecursionError) as error:
        raise ConfigError(f"{path} is not valid TOML: {error}") from None


def _plain(value: Any, depth: int = 0) -> Any:
    """Return arrays, tuples and paths as TOML would give them."""
    if depth > limits.NESTING:
        raise ConfigError(f"the config is nested more than {limits.NESTING} deep")
    if isinstance(value, Mapping):
        return {key: _plain(entry, depth + 1) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry, depth + 1) for entry in value]
    return value.tolist() if hasattr(value, "tolist") else os.fspath(value) if isinstance(value, Path) else value


def config_from(data: Mapping[str, Any], path: Path | None = None) -> Config:
    if path and "kind" in data:
        raise ConfigError(f"{path} describes a fleet, but the config of one plant is needed here")
    config = validated(Config, _plain(data), str(path or "config"), path.parent if path else None)
    config._path = path
    return config


def load_config(source: str | os.PathLike[str] | Mapping[str, Any]) -> Config:
    """Return one plant's config, from a TOML file or a mapping of the same shape. Raise ConfigError."""
    return config_from(source) if isinstance(source, Mapping) else config_from(_read(Path(source)), Path(source))


def load_service(path: Path) -> Config | FleetConfig:
    """Return the config of one plant or of a fleet."""
    data = _read(path)
    if "kind" in data or "fleet" in data:
        return validated(FleetConfig, {"fleet": {}} | _plain(data), str(path), path.parent)
    return config_from(data, path)


def inline(entries: dict[str, Any]) -> Any:
    """Return a table for tomlkit to write on one line."""
    import tomlkit

    table = tomlkit.inline_table()
    table.update(entries)
    return tomlkit.value("{ " + table.as_string()[1:-1].strip() + " }")
