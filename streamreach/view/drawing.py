"""Outlines for the live page. They are worked out in a process of their own, so that no forecast waits for them."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamreach.errors import StreamreachError
from streamreach.formats.messages.forecasts import decode_forecast
from streamreach.sets.cpz import CPZ

SHOWN = 5  # So many steps are drawn, unless one is chosen.
PIECES = 12, 96  # An outline has at least the first number of pieces, and that of the widest set has the second.
SPLITTING = 0.02  # The seconds spent on each of several sets. A coarser outline is better than a late one.


def settle_in() -> None:
    """Yield the processor to the runtime, and end with it even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if hasattr(os, "nice"):
        os.nice(15)
    parent = multiprocessing.parent_process()
    if parent:

        def follow() -> None:
            parent.join()
            os._exit(0)

        threading.Thread(target=follow, daemon=True).start()


def projection(message: bytes, dims: Sequence[int], step: int | None) -> list[dict[str, Any]]:
    """Return the outlines of a forecast's sets in a plane: that of one step, counted from 1, or else of several."""
    from streamreach.view.outline import outline

    forecast, outlines = decode_forecast(message), []
    if forecast.lo is None or forecast.hi is None:
        return []
    finite = len(forecast.lo) if forecast.overflow is None else forecast.overflow - 1
    widths = (forecast.hi - forecast.lo)[:finite, list(dims)]
    sizes = (widths / np.maximum(widths.max(axis=0, initial=0), 1e-300)).max(axis=1)
    several = np.unique(np.linspace(0, finite - 1, min(finite, SHOWN)).round().astype(int)).tolist()
    for at in several if step is None else [step - 1] * (step <= finite):
        pieces = max(PIECES[0], int(PIECES[1] * np.nan_to_num(sizes[at]) ** 2)) if step is None else PIECES[1]
        try:
            reachable = forecast.sets[at] if forecast.sets else CPZ.box(forecast.lo[at], forecast.hi[at])
            polygons = outline(reachable[list(dims)], pieces, SPLITTING if step is None else SHOWN * SPLITTING)
        except (StreamreachError, IndexError, np.linalg.LinAlgError):
            break
        outlines.append({"step": at + 1, "rings": [ring.tolist() for polygon in polygons for ring in polygon]})
    return outlines
