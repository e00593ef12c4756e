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
from streamreach.reach.safety import Region
from streamreach.sets.cpz import CPZ
from streamreach.sets.polytope import Polytope
from streamreach.sets.rounding import Floats

SHOWN = 5  # most steps drawn
PIECES = 12, 96  # of an outline: the fewest, and for the widest set
SPLITTING = 0.02  # seconds for each set; a coarser outline is better than a late one


def settle_in() -> None:
    """Yield the processor to the runtime, and end with it even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if hasattr(os, "nice"):
        os.nice(15)
    if parent := multiprocessing.parent_process():

        def follow() -> None:
            parent.join()
            os._exit(0)

        threading.Thread(target=follow, daemon=True).start()


def projection(message: bytes, dims: Sequence[int], regions: Sequence[Region]) -> dict[str, Any]:
    """A forecast's sets in a plane, and each region where that plane through the present state cuts it."""
    from streamreach.view.outline import outline

    forecast, shapes, walls = decode_forecast(message), [], []
    if forecast.lo is None or forecast.hi is None:
        return {"sets": [], "regions": []}
    finite = len(forecast.lo) if forecast.overflow is None else forecast.overflow - 1
    widths = (forecast.hi - forecast.lo)[:finite, list(dims)]
    sizes = (widths / np.maximum(widths.max(axis=0, initial=0), 1e-300)).max(axis=1)
    for step in np.unique(np.linspace(0, finite - 1, min(finite, SHOWN)).round().astype(int)).tolist():
        try:
            region = forecast.sets[step] if forecast.sets else CPZ.box(forecast.lo[step], forecast.hi[step])
            pieces = max(PIECES[0], int(PIECES[1] * np.nan_to_num(sizes[step]) ** 2))
            rings = [ring.tolist() for polygon in outline(region[list(dims)], pieces, SPLITTING) for ring in polygon]
        except (StreamreachError, IndexError, np.linalg.LinAlgError):
            break
        shapes.append({"step": step + 1, "rings": rings})
    through = forecast.lo[0] if forecast.x is None else forecast.x
    for own in regions:
        walls.append({"name": own.name, "keep_out": own.keep_out, "faces": _cut(own.polytope, through, dims)})
    return {"k": str(forecast.k), "x": through[list(dims)].tolist(), "sets": shapes, "regions": walls}


def _cut(polytope: Polytope, through: Floats, dims: Sequence[int]) -> list[list[float]]:
    """Rows (a, b, c) of a x + b y <= c."""
    others = through.copy()
    others[list(dims)] = 0
    normals = polytope.A[:, list(dims)] * [1, dims[0] != dims[1]]
    return np.column_stack([normals, polytope.b - polytope.A @ others]).tolist()
