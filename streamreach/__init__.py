"""Guaranteed, nonconvex reachable sets from a live data stream. Only the names in `__all__` are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from streamreach.errors import (
    ConfigError,
    EmptySetError,
    MessageError,
    SetError,
    StateError,
    StreamreachError,
    TransportError,
)

if TYPE_CHECKING:
    from streamreach.formats.configs.loading import load_config
    from streamreach.formats.messages.forecasts import decode_forecast
    from streamreach.formats.saved.state import load_monitor, save_monitor
    from streamreach.monitor.forecast import Forecast
    from streamreach.monitor.monitor import Monitor
    from streamreach.runtime.remote import RemoteGuard
    from streamreach.runtime.subscriber import Subscriber
    from streamreach.sets.cpmz import CPMZ
    from streamreach.sets.cpz import CPZ
    from streamreach.sets.polytope import Polytope
    from streamreach.view.plots import plot_set, plot_tube

__version__ = "0.1.0"
__all__ = [
    "CPMZ",
    "CPZ",
    "ConfigError",
    "EmptySetError",
    "Forecast",
    "MessageError",
    "Monitor",
    "Polytope",
    "RemoteGuard",
    "SetError",
    "StateError",
    "StreamreachError",
    "Subscriber",
    "TransportError",
    "decode_forecast",
    "load_config",
    "load_monitor",
    "plot_set",
    "plot_tube",
    "save_monitor",
]

_HOMES = {  # imported on first use, so that the command line starts without NumPy
    "CPMZ": "sets.cpmz",
    "CPZ": "sets.cpz",
    "Forecast": "monitor.forecast",
    "Monitor": "monitor.monitor",
    "Polytope": "sets.polytope",
    "RemoteGuard": "runtime.remote",
    "Subscriber": "runtime.subscriber",
    "decode_forecast": "formats.messages.forecasts",
    "load_config": "formats.configs.loading",
    "load_monitor": "formats.saved.state",
    "plot_set": "view.plots",
    "plot_tube": "view.plots",
    "save_monitor": "formats.saved.state",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'streamreach' has no attribute {name!r}")
    return getattr(import_module(f"streamreach.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
