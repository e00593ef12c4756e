"""The inputs that a guard may give: within their set, and within their rate."""

import numpy as np

from streamreach.sets.rounding import EPS, Floats

INSIDE = 1 - 1e-9  # a share of the way to a limit that rounding cannot carry beyond it


class Allowed:
    def __init__(self, box: Floats, inner: Floats, faces: Floats, rate: Floats | None) -> None:
        """A wish may be anywhere in `box`; the guard's own choices keep to `inner`, which is that box rounded inward.

        `faces` has rows (normal, lo, hi) for a set that is no box, and else none.
        """
        (self.lo, self.hi), self.inner, self.faces, self.rate = box, inner, faces, rate
        self.middle = self.lo / 2 + self.hi / 2
        self.rest = np.clip(0, *inner)
        self.unit = np.where(self.hi > self.lo, self.hi / 2 - self.lo / 2, 1.0)

    def _within_faces(self, plan: Floats) -> bool:
        values, slack = plan @ self.faces[:, :-2].T, 8 * EPS * np.abs(plan) @ np.abs(self.faces[:, :-2].T)
        return bool(np.all((self.faces[:, -2] - slack <= values) & (values <= self.faces[:, -1] + slack)))

    def hold(self, plan: Floats, before: Floats | None) -> bool:
        """Whether a plan may follow the input `before`, if that is known."""
        if not ((self.lo <= plan) & (plan <= self.hi)).all() or (len(self.faces) and not self._within_faces(plan)):
            return False
        if self.rate is None:
            return True
        return bool((np.abs(np.diff(plan if before is None else np.vstack([before, plan]), axis=0)) <= self.rate).all())

    def near(self, u: Floats, before: Floats | None) -> Floats:
        """An allowed input near this one, found without a solver. The set comes before the rate."""
        if self.hold(u[None], before):
            return u
        if self.rate is not None and before is not None:
            reach = np.maximum(INSIDE * self.rate - 2 * EPS * np.abs(before), 0)
            u = np.clip(u, before - reach, before + reach)
        u = np.clip(u, *self.inner)
        if not len(self.faces) or self._within_faces(u[None]):
            return u
        anchor = (
            before if before is not None and self.rate is not None and self.hold(before[None], None) else self.middle
        )
        normals, (least, most) = self.faces[:, :-2], self.faces[:, -2:].T
        flat = most - least <= 1e-9 * np.abs(normals) @ self.unit
        if flat.any():
            u = u - np.linalg.lstsq(normals[flat], normals[flat] @ (u - anchor))[0]
        start, way = normals @ anchor, normals @ (u - anchor)
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = (np.where(way > 0, most, least) - start) / way
        return anchor + INSIDE * np.clip(shares[(way != 0) & ~flat].min(initial=1), 0, 1) * (u - anchor)

    def along(self, plan: Floats, before: Floats | None) -> Floats:
        """An allowed plan near this one."""
        if self.hold(plan, before) or self.hold(plan := np.clip(plan, *self.inner), before):
            return plan
        rows = []
        for u in plan:
            rows.append(before := self.near(u, before))
        return np.array(rows)
