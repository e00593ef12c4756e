"""A rehearsal of the guard, in words."""

from collections.abc import Iterator

from streamreach.calibration.rehearsal import Rehearsal

LITTLE = 0.25  # of a region: less is too little to work in


def _obstacle(found: Rehearsal) -> str | None:
    """Why no guard can work."""
    if not found.bounded:
        return "the log does not bound the model"
    if found.stop and found.stop.way is None:
        return "the model does not show that the body comes to rest when it is told to stop, so it could only crawl"
    if found.steering and not any(found.steering.values()):
        return f"in this log no input is seen to move {' or '.join(found.steering)}"
    if dead := [plane.region for plane in found.planes if not plane.usable]:
        return f"no way to stay safe was found from any state that {dead[0]!r} allows"
    return None


def _advice(found: Rehearsal) -> Iterator[str]:
    if loose := [state for state, inputs in found.steering.items() if not inputs]:
        yield f"large steps of each input by itself, each held until {' and '.join(loose)} has clearly moved"
    elif not (found.bounded and found.haven) or any(plane.usable < LITTLE for plane in found.planes):
        yield "a longer run in which each input makes steps of several sizes by itself, and any load that is not logged"
    if found.unseen:
        shares = ", ".join(f"{share:.0%} of that of {name}" for name, share in found.unseen.items())
        yield f"more of each allowed range, if that is safe: the log covers {shares}. Beyond it the guard is warier"


def verdict(found: Rehearsal, states: list[str]) -> Iterator[str]:
    if obstacle := _obstacle(found):
        yield f"No guard can work: {obstacle}."
    elif found.stop:
        how = "It proves its stops" if found.stop.proved else "It goes by the central model, and proves nothing"
        yield (
            f"A guard can work. {how}. At the log's top speed it needs {found.stop.way:.2f} m ahead of its origin, "
            "footprint included."
        )
    elif not found.steering:
        yield "The guard has nothing to keep safe yet: add a [[region]] with your limits, and calibrate again."
    elif found.haven:
        yield "A guard can work. It has a haven, so its commands can be safe for all time."
    else:
        yield f"A guard can work by the central model, but it cannot promise all time: {found.reason}."
    for state, inputs in found.steering.items():
        yield f"  {state} is steered by {', '.join(inputs)}." if inputs else f"  No input steers {state}."
    for plane in found.planes:
        names = " and ".join(states[axis] for axis in plane.axes)
        little = " That leaves little room to work in." * (0 < plane.usable < LITTLE)
        yield f"  In {plane.region!r}, the guard can take over from {plane.usable:.0%} of the allowed {names}.{little}"
    if advice := list(_advice(found)):
        yield f"For the guard, record next: {'; and '.join(advice)}."
