"""The outline of a set in the plane: a union of convex pieces, one for each cell of factor values.

It encloses the set up to the rounding of the drawing, and closes in on it as the budget of cells grows.
"""

import heapq
import math
import time
from itertools import count

import numpy as np
import shapely

from streamreach.sets import relaxation
from streamreach.sets.cpz import CPZ
from streamreach.sets.queries import Search
from streamreach.sets.rounding import Floats
from streamreach.view.sections import sections

FINE = 2e-3  # enclosure error, as a share of the set's extent, at which a cell is not split further


def _frame(generators: Floats) -> Floats:
    """Return coordinates in which the set is about round, so that evenly spread directions fit a thin set too."""
    extent = np.abs(generators).sum(axis=1)
    extent[extent == 0] = 1
    axes, lengths, _ = np.linalg.svd(generators / extent[:, None] @ (generators / extent[:, None]).T)
    return (axes / np.sqrt(np.maximum(lengths, 1e-12 * lengths[0]))).T / extent


def _cells(search: Search, budget: int, seconds: float) -> list[Floats]:
    """Return cells that cover the members, split where the enclosure error is largest."""
    axes, order, finished = np.eye(2), count(), list[Floats]()
    heap: list[tuple[float, int, Floats, Floats]] = []
    cells, extent, end = [search.root], search.scales[:2].max(), time.monotonic() + seconds
    for _ in range(4 * budget):
        for cell in cells:
            bounds, _, _, blame = relaxation.bound_cell(search.program, cell, axes)
            if bounds[0] > -np.inf:
                blame = blame / extent + (search.nonlinearity(cell) if len(search.program.tied) else 0)
                error = (blame / np.maximum(cell[1] - cell[0], 1e-300)).sum() / 4
                heapq.heappush(heap, (-error, next(order), cell, blame))
        if not heap or len(heap) + len(finished) >= budget or -heap[0][0] < FINE or time.monotonic() > end:
            break
        _, _, cell, blame = heapq.heappop(heap)
        cells = list(search.halves(cell, blame))
        if not cells:
            finished.append(cell)
    return finished + [cell for _, _, cell, _ in heap]


def _piece(search: Search, cell: Floats, sides: int) -> shapely.Geometry:
    """Enclose a cell within supporting lines.

    Two loose lines that are nearly parallel meet far away, so evenly spaced ones cut that off.
    """
    slopes = search.linearised(cell)[0][:, :2] * (cell[1] - cell[0])[:, None]
    longest = slopes[np.argsort(-np.abs(slopes).sum(axis=1))[: sides // 4]]
    edges = np.arctan2(longest[:, 0], -longest[:, 1]) % np.pi
    angles = np.unique(np.round(np.r_[np.linspace(0, np.pi, sides // 2, endpoint=False), edges], 6))
    angles = np.r_[angles[angles < np.pi - 1e-5], angles[angles < np.pi - 1e-5] + np.pi]
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    supports = relaxation.bound_cell(search.program, cell, normals)[0]
    if not np.isfinite(supports).all():
        return shapely.Polygon()
    even = np.abs(np.sin(angles * (sides // 2))) < 1e-6 * sides
    return shapely.intersection(_hull(normals, supports), _hull(normals[even], supports[even]))


def _hull(normals: Floats, supports: Floats) -> shapely.Geometry:
    """Return the hull of the corners where consecutive lines meet."""
    pairs = np.stack([normals, np.roll(normals, -1, axis=0)], axis=1)
    corners = np.linalg.solve(pairs, np.column_stack([supports, np.roll(supports, -1)])[..., None])[..., 0]
    return shapely.multipoints(corners.round(7)).convex_hull.buffer(2e-5, quad_segs=1)


def outline(plane: CPZ, budget: int = 400, seconds: float = math.inf) -> list[list[Floats]]:
    """Return polygons, each as its outer ring (anticlockwise) and then its holes. Empty for a set proved empty.

    Cells are split for at most those `seconds`. Drawing them takes a few times as long.
    """
    if not plane.generators.any():
        return [] if plane.is_empty() else [[np.array([plane.center] * 4)]]
    frame = _frame(np.array(plane.generators))
    searches = list(map(Search, sections((frame @ (plane - plane.center))._body, max(budget // 3, 16))))
    if len(searches) > 1:  # each is nearly straight, so one piece will do
        cells = [(search, search.root) for search in searches]
    else:
        cells = [(searches[0], cell) for cell in _cells(searches[0], budget, seconds)]
    sides = 24 if len(cells) >= 4 else 64 if budget < 100 else 256
    union = shapely.union_all([_piece(*cell, sides) for cell in cells])
    back, polygons = np.linalg.inv(frame).T, []
    for part in shapely.get_parts(union.simplify(5e-6)):
        if not part.is_empty:
            rings = [np.array(ring.coords) @ back for ring in (part.exterior, *part.interiors)]
            turned = [
                ring if shapely.LinearRing(ring).is_ccw == (at == 0) else ring[::-1] for at, ring in enumerate(rings)
            ]
            polygons.append([ring + plane.center for ring in turned])
    return _flattened(plane, polygons) if polygons else polygons


def _flattened(plane: CPZ, polygons: list[list[Floats]]) -> list[list[Floats]]:
    """Return the outline without the padding along an axis on which the set has no extent.

    A plot would zoom in on it.
    """
    corners, extent = np.vstack([polygon[0] for polygon in polygons]), np.abs(plane.generators).sum(axis=1)
    if not np.any((np.ptp(corners, axis=0) < 1e-3 * extent) | (extent <= 1e-12 * np.abs(plane.center))):
        return polygons
    lo, hi = plane.bounds()
    flat = hi - lo <= 1e-9 * extent + 1e-12 * np.abs(hi)
    return [[np.where(flat, (lo + hi) / 2, ring) for ring in polygon] for polygon in polygons]
