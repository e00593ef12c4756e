"""The verdict with which a report opens: whether the forecasts are of use, or whether a guard can work."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamreach.calibration.rehearsal import Rehearsal
from streamreach.calibration.result import Calibration
from streamreach.calibration.stops import MeasuredStop
from streamreach.monitor.settings import Settings

LITTLE = 0.25  # of a region: less is too little to work in
USEFUL, SOME_GAIN = 0.5, 0.9  # shares of the trivial band
STEPS_ALONE = "a longer run in which each input makes steps of several sizes by itself"
STOPS = "driving and turning at full speed, each followed by a command of zero until the robot stands still, ten times"
FEW_STOPS = 5


class Refusal(NamedTuple):
    cause: str
    remedy: str  # What to record next.


def is_held(settings: Settings) -> bool:
    """Return whether a forecast without a plan assumes that the inputs stay as they are."""
    return settings.forecast.rate is not None and not np.any(settings.forecast.rate)


def grades(result: Calibration, widths: np.ndarray) -> list[str]:
    """Grade each state at the step where its box is widest. `widths` has a row for each of the last steps."""
    worst, trivial = len(widths) - 1 - widths[::-1].argmax(axis=0), result.trivial[-len(widths) :]
    found = []
    for state, step in enumerate(worst):
        width, band = widths[step, state], trivial[step, state]
        gain = "useful" if width <= USEFUL * band else "some gain" if width < SOME_GAIN * band else "no gain"
        found.append("useless" if width > result.ranges[state] > 0 else gain)
    return found


def _unexcited(result: Calibration, steering: set[str]) -> Refusal | None:
    """Return why the log cannot tell what some of these inputs do."""
    following = [name for name in result.excitation.following if name in steering]
    if following:
        cause = f"{', '.join(following)} only followed the readings, as under a controller with a fixed setpoint"
        return Refusal(
            f"{cause}, so the log shows the controller and not the plant",
            "several changes of the setpoint, or steps of the input by hand",
        )
    for first, second in result.excitation.together:
        if steering and steering <= {first, second}:
            return Refusal(
                f"{first} and {second} moved together, so the log cannot tell their effects apart", STEPS_ALONE
            )
    return None


def against_guard(result: Calibration, found: Rehearsal, settings: Settings) -> Refusal | None:
    steering = {name for inputs in found.steering.values() for name in inputs} or set(settings.chosen)
    if not found.bounded:
        return Refusal("the log does not bound the model", STEPS_ALONE)
    if found.stop and found.stop.doubt:
        return Refusal(found.stop.doubt, STOPS)
    if found.stop and found.stop.way is None:
        cause = "the model does not show that the body comes to rest when it is told to stop, so it could only crawl"
        return Refusal(cause, STOPS)
    if found.steering and (unexcited := _unexcited(result, steering)):
        return unexcited
    if found.steering and not any(found.steering.values()):
        doubt = any(gain.state in found.steering and not gain.slight for gain in result.gains)
        states = " or ".join(found.steering)
        return Refusal(
            f"the sign of each input's effect on {states} is in doubt"
            if doubt
            else f"in this log no input is seen to move {states}",
            "",
        )
    dead = [plane.region for plane in found.planes if not plane.usable]
    if dead:
        return Refusal(f"no way to stay safe was found from any state that {dead[0]!r} allows", "")
    if found.unforeseen:
        return Refusal(f"the model hardly predicts how {' and '.join(found.unforeseen)} changes", STEPS_ALONE)
    if found.held and found.held.violations:
        count = f"{found.held.violations} of {found.held.steps} steps"
        return Refusal(f"in a closed-loop rehearsal, {found.held.region!r} was violated at {count}", STEPS_ALONE)
    return None


def _advice(found: Rehearsal) -> Iterator[str]:
    loose = [state for state, inputs in found.steering.items() if not inputs]
    if loose:
        yield f"large steps of each input by itself, each held until {' and '.join(loose)} has clearly moved"
    elif not (found.has_terminal_set or found.responses) or any(plane.usable < LITTLE for plane in found.planes):
        yield f"{STEPS_ALONE}, and any load that is not logged"
    if found.unseen:
        shares = ", ".join(f"{share:.0%} of that of {name}" for name, share in found.unseen.items())
        yield f"more of each allowed range, if that is safe: the log covers {shares}. Beyond it the guard is warier"


def on_forecasts(result: Calibration, settings: Settings) -> Iterator[str]:
    states, planned = np.array(settings.plant.states), bool(settings.plant.inputs)
    if result.trial is None:
        yield f"No verdict: no late run of {settings.forecast.horizon} steps was answered. Record a longer one."
        return
    graded = np.array(grades(result, result.trial.widths))
    useless, poor = (", ".join(states[graded == grade]) for grade in ("useless", "no gain"))
    refusal = _unexcited(result, set(result.excitation.following))
    if result.gains and result.findings.still == settings.plant.inputs:
        refusal = Refusal(f"{', '.join(settings.plant.inputs)} never varied", "several changes of each input")
    if refusal:
        yield f"Verdict: no forecast under other inputs can be trusted, as {refusal.cause}."
        yield f"Record next: {refusal.remedy}."
        return
    if useless:
        yield f"Verdict: no, the forecast of {useless} is wider than the signal's whole range, and of no use."
    if poor:
        yield f"Verdict: for {poor} the forecast is no better than the trivial band."
    if useless or poor:
        yield (
            f"Record next: {STEPS_ALONE}, and any signal that drives these states and is not in the log. Against "
            "sensor noise only a better sensor helps."
        )
    else:
        alone = grades(result, result.trial.unplanned[None]) if planned and is_held(settings) else ["no gain"]
        condition = "with a plan, " * planned if {"useless", "no gain"} & set(alone) else "yes. With the inputs held, "
        yield f"Verdict: {condition}every state's forecast is narrower than the trivial band."
        yield "Record next: any load, speed or temperature that the plant will meet and this log lacks."


def on_guard(result: Calibration, found: Rehearsal, settings: Settings) -> Iterator[str]:
    states, refusal = settings.plant.states, against_guard(result, found, settings)
    if refusal:
        yield f"No guard can work: {refusal.cause}."
    elif found.stop:
        how = "It proves its stops" if found.stop.proved else "It goes by the central model, and proves nothing"
        yield (
            f"A guard can work. {how}. At the log's top speed it needs {found.stop.way:.2f} m ahead of its origin, "
            "footprint included."
        )
    elif not found.steering:
        yield "The guard has nothing to keep safe yet: add a [[region]] with your limits, and calibrate again."
    elif found.responses:
        lasts = (
            "Its commands can be safe for all time"
            if found.has_terminal_set
            else f"It cannot promise all time: {found.reason}"
        )
        yield f"A guard can work. {lasts}."
    elif found.has_terminal_set:
        yield "A guard can work. It has a haven, so its commands can be safe for all time."
    else:
        yield f"A guard can work by the central model, but it cannot promise all time: {found.reason}."
    if found.held and not refusal:
        yield f"  In a closed-loop rehearsal of {found.held.steps} steps with extreme wishes, every region held."
    for state, inputs in found.steering.items() if not (refusal and refusal.remedy) else ():
        yield f"  {state} is steered by {', '.join(inputs)}." if inputs else f"  No input steers {state}."
    for plane in found.planes if not (refusal and refusal.remedy) else ():
        names = " and ".join(states[axis] for axis in plane.axes)
        little = " That leaves little room to work in." * (0 < plane.usable < LITTLE)
        yield f"  In {plane.region!r}, the guard can take over from {plane.usable:.0%} of the allowed {names}.{little}"
    advice = [refusal.remedy] if refusal and refusal.remedy else list(_advice(found))
    if advice:
        yield f"For the guard, record next: {'; and '.join(advice)}."


def on_stop(stop: MeasuredStop) -> Iterator[str]:
    """Give the verdict for a body whose stop is measured."""
    wanting = []
    if stop.is_whole:
        ahead = stop.axes[0].axis
        room = stop.nose + ahead.braking.way(ahead.braking.gain * ahead.limit)
        yield (
            f"A guard can work. It proves its stops. At the highest allowed speed, {ahead.limit:g} m/s, it needs "
            f"{room:.2f} m ahead of its origin, footprint included."
        )
    else:
        causes = (
            f"the {axis.motion.name.lower()} stop is not sane, as {doubt}"
            if doubt
            else f"the log shows no {axis.motion.name.lower()} stop"
            for axis, _, _, doubt in stop.axes
            if not axis.measured
        )
        yield f"No guard can work from this log: {'; and '.join(causes)}."
        kept = all("deceleration" in numbers for numbers in stop.section.values())
        yield (
            "  The numbers that body.stop states are kept." if kept else "  It would guess its stop, and prove nothing."
        )
        wanting.append(STOPS)
    for axis, count, pushes, doubt in stop.axes:
        name, unit, braking = axis.motion.name.lower(), axis.motion.unit, axis.braking
        if axis.measured and count:
            yield (
                f"  {name}: a reaction of {braking.reaction:g} s, then at least {braking.deceleration:g} {unit}/s^2, "
                f"with a slack of {braking.slack:g} {unit}. Stops seen: {count}, from up to {braking.top:g} {unit}/s."
            )
            if stop.is_whole and (count < FEW_STOPS or 2 * braking.top < axis.limit):
                wanting.append(f"more {name} stops from {axis.limit:g} {unit}/s")
        if len(pushes):
            yield f"  {name}: {len(pushes)} rows are left out, in which it moved without a command, as when pushed."
        if doubt:
            wanting.append(f"check that the {name} command is the one that the base obeys, in {unit}/s")
    if wanting:
        yield f"For the guard, record next: {'; and '.join(wanting)}."
