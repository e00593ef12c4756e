"""The inputs that a guard may give: within their set, and within their rate."""

from typing import Any, Self

import numpy as np

from streamreach.sets.rounding import EPS, TINY, Floats
from streamreach.terms.basis import Mask

INSIDE = 1 - 1e-9  # A share of the way to a limit that rounding cannot carry beyond it.


class InputSet:
    def __init__(
        self,
        box: Floats,
        inner: Floats,
        faces: Floats,
        rate: Floats | None,
        precision: type,
        on_off: Mask | None = None,
    ) -> None:
        """A wish may be anywhere in `box`; the guard's own choices keep to `inner`, which is that box rounded inward.

        `faces` has rows (normal, lo, hi) for a set that is no box, and else none. Inputs are numbers of `precision`.
        An input that is `on_off` takes only its least and its greatest value.
        """
        self.on_off = np.zeros(box.shape[1], bool) if on_off is None else on_off
        self._switches = bool(self.on_off.any())
        (self.lo, self.hi), self.inner, self.faces, self.rate = box, inner, faces, rate
        self._sides = np.transpose(box).tolist()
        self.precision, self.grain = precision, float(np.finfo(precision).eps)
        if precision is not np.float64:
            rounded: Floats = inner.astype(precision)
            outward = np.array([rounded[0] < inner[0], rounded[1] > inner[1]])
            self.inner = np.where(outward, np.nextafter(rounded, rounded[::-1]), rounded).astype(float)
        self.middle = self.lo / 2 + self.hi / 2
        self.unit = np.where(self.hi > self.lo, self.hi / 2 - self.lo / 2, 1.0)
        self._flat = faces[:, -1] - faces[:, -2] <= 1e-9 * np.abs(faces[:, :-2]) @ self.unit
        self.rest = self.near(np.zeros(len(self.lo)), None)
        # All limits in one form: bounds[0] <= now @ u + before @ (the input before) <= bounds[1].
        changes, rates = (
            (np.eye(len(self.lo)), rate) if rate is not None else (np.zeros((0, len(self.lo))), np.zeros(0))
        )
        self.now = np.vstack([np.eye(len(self.lo)), faces[:, :-2], changes])
        self.before = np.vstack([np.zeros((len(self.lo) + len(faces), len(self.lo))), -changes])
        self.bounds = np.ascontiguousarray(np.hstack([self.inner, faces[:, -2:].T, [-rates, rates]]))
        self.solid = np.r_[(self.hi > self.lo) & ~self.on_off, ~self._flat, rates > 0]  # The limits that leave room.

    def described(self) -> dict[str, Any]:
        """Return the entry `limits` of a command."""
        lo, hi = np.where(self.on_off, self.inner, [self.lo, self.hi]).tolist()
        found = {"lo": lo, "hi": hi}
        found |= {} if self.rate is None else {"rate": self.rate.tolist()}
        found |= {"faces": self.faces.tolist()} if len(self.faces) else {}
        return found | ({"on_off": np.flatnonzero(self.on_off).tolist()} if self._switches else {})

    @classmethod
    def of(cls, limits: dict[str, Any]) -> Self:
        """Read the entry `limits` of a command."""
        box = np.array([limits["lo"], limits["hi"]], float)
        faces = np.array(limits.get("faces", []), float).reshape(-1, box.shape[1] + 2)
        rate = np.array(limits["rate"], float) if "rate" in limits else None
        return cls(box, box, faces, rate, np.float64, np.isin(np.arange(box.shape[1]), limits.get("on_off", [])))

    def eased(self) -> "InputSet":
        """Return a slightly larger box, so that a proof's rounding does not carry an input on a limit beyond it."""
        room = np.outer([-1, 1], (1e-8 + 4 * self.grain) * (self.unit + np.abs(self.middle)))
        return InputSet(
            np.array([self.lo, self.hi]) + room, self.inner + room, self.faces, self.rate, self.precision, self.on_off
        )

    def _rounded(self, plan: Floats) -> Floats:
        return plan if self.precision is np.float64 else plan.astype(self.precision).astype(float)

    def _within_box(self, plan: Floats) -> bool:
        if len(plan) == 1:  # Plain numbers are several times as quick for one input, which each step checks.
            return all(lo <= u <= hi for (lo, hi), u in zip(self._sides, plan[0].tolist(), strict=True))
        return bool(((self.lo <= plan) & (plan <= self.hi)).all())

    def _within_faces(self, plan: Floats) -> bool:
        values, slack = plan @ self.faces[:, :-2].T, 8 * EPS * np.abs(plan) @ np.abs(self.faces[:, :-2].T)
        return bool(np.all((self.faces[:, -2] - slack <= values) & (values <= self.faces[:, -1] + slack)))

    def hold(self, plan: Floats, before: Floats | None) -> bool:
        """Return whether a plan is allowed, after the input `before` if that is known."""
        if self._switches and not ((plan == self.inner[0]) | (plan == self.inner[1]))[:, self.on_off].all():
            return False
        if not self._within_box(plan) or (len(self.faces) and not self._within_faces(plan)):
            return False
        if self.rate is None:
            return True
        return bool((np.abs(np.diff(plan if before is None else np.vstack([before, plan]), axis=0)) <= self.rate).all())

    def near(self, u: Floats, before: Floats | None) -> Floats:
        """Return an allowed input near this one, found without a solver. The set comes before the rate."""
        u = self._rounded(self._switched(u[None])[0] if self._switches else u)
        if self.hold(u[None], before):
            return u
        anchor, reach = self.middle, np.full(len(u), np.inf)
        if self.rate is not None and before is not None:
            step = np.maximum(INSIDE * self.rate - 2 * self.grain * (np.abs(before) + self.rate), 0)
            anchor, reach = (before, step) if self.hold(before[None], None) else (anchor, reach)
            clipped = np.clip(u, before - step, before + step)
            # On a slanted face the clipped step may point outward, but the straight way to an allowed input never does.
            if len(self.faces) and anchor is before and self.hold(u[None], None) and not self.hold(clipped[None], None):
                shares = step / np.maximum(np.abs(u - before), step + TINY)
                clipped = before + (u - before) * shares[u != before].min()
            u = clipped
        u = self._rounded(np.clip(u, *self.inner))
        if not len(self.faces) or self._within_faces(u[None]):
            return u
        normals, (least, most) = self.faces[:, :-2], self.faces[:, -2:].T
        flat = self._flat
        if flat.any():
            u = u - np.linalg.lstsq(normals[flat], normals[flat] @ (u - anchor), rcond=None)[0]
        start, way = normals @ anchor, normals @ (u - anchor)
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = (np.where(way > 0, most, least) - start) / way
            by_rate = (reach / np.abs(u - anchor))[u != anchor].min(initial=1)
        share = np.clip(shares[(way != 0) & ~flat].min(initial=by_rate), 0, 1)
        return self._rounded(anchor + (INSIDE - 8 * self.grain) * share * (u - anchor))

    def along(self, plan: Floats, before: Floats | None) -> Floats:
        """Return an allowed plan near this one."""
        plan = self._rounded(self._switched(plan) if self._switches else plan)
        if self.hold(plan, before):
            return plan
        plan = np.clip(plan, *self.inner)
        if self.hold(plan, before):
            return plan
        rows = []
        for u in plan:
            before = self.near(u, before)
            rows.append(before)
        return np.array(rows)

    def _switched(self, plan: Floats) -> Floats:
        """Turn values between off and on into pulses with the same running sum, as a sigma-delta modulator does."""
        duty = np.nan_to_num((plan - self.lo) / (2 * self.unit)).clip(0, 1)
        pulses = np.diff(np.floor(duty.cumsum(axis=0) + 0.5), axis=0, prepend=0)
        return np.where(self.on_off, np.where(pulses > 0, self.inner[1], self.inner[0]), plan)

    def measured(self, plan: Floats, before: Floats | None) -> Floats:
        """Return what `bounds` limit at each step of a plan. Without an input before it, the first has not changed."""
        earlier = np.concatenate([plan[:1] if before is None else before[None], plan[:-1]])
        return plan @ self.now.T + earlier @ self.before.T
