"""What a guard has proved, and why it has not proved more. Code looks at these values, and never at their text."""

from enum import Enum, auto
from typing import NamedTuple


class Proof(Enum):
    NONE = auto()  # Not even the next step is proved safe.
    PARTIAL = auto()  # Some steps are, but fewer than the guard asks for.
    FINITE = auto()  # The horizon is, or with feedback the way to a stop and a horizon after it.
    LASTING = auto()  # The policy ends in a terminal set, so it is safe for all time.


class Cause(Enum):
    """Each value is the text for a command's `reason`. Its name in lower case is the command's `cause`."""

    NO_FORECAST = "{}"
    OUTSIDE = "the state violates a region already"
    STRAY_INPUT = "a given input is outside forecast.inputs, or beyond forecast.rate"
    NO_REPLY = "no command came in time"
    NO_PLAN = "no plan was found that is safe over the whole horizon"
    MODELS_CLASH = "the direct and the iterated model contradict each other, so nothing is proved"
    NO_WAY = "no policy was found that leads from this state to a haven"
    TOO_WIDE = "no haven was found, as feedback cannot hold every state against the noise and the doubt about the model"
    UNSTEERED = "no haven was found, as no input steers {}"
    NO_HOLD = "no plan was found that ends in an input which is safe to hold for all time"
    NO_STOP = "and none that is safe for as long as stopping takes"
    CUT_SHORT = "the proof was cut short after {} steps, with a limit still being approached"
    BLIND = "no obstacles were given, so the body stops"
    NO_REST = "the model does not show that the body comes to rest when it is told to stop, so it may only crawl"
    TOO_NEAR = "no stop is proved short of every obstacle and limit"
    NO_PART = "no part of the wish is proved to stop short of every obstacle and limit"
    STOP_UNPROVED = "the stop is not proved for the whole model set"
    UNMEASURED = "the stop has not been measured, so the guard goes by a cautious guess"
    PUSHED = "the body moves faster than its commands explain"
    # The remaining ones say what the guard did about it.
    GOES_ON = "the last certified plan goes on"
    EARLIER_WINDOW = "the model set of an earlier window proves this command"
    UNSURE = "the wish passes, as the models do not show another input to be better"
    LAST_MODEL = "the last usable model chose this input"
    NOMINAL = "the central model chose this input"
    FALLBACK = "this is the fallback"
    CRAWLS = "until there is a model the body may only crawl"
    TOO_CLOSE = "it stops, as an obstacle is near and no model tells which way leads from it"
    LEADS_AWAY = "the body may crawl, as the wish leads no nearer"

    def reason(self, *details: object) -> "Reason":
        return (Note(self, self.value.format(*details)),)


class Note(NamedTuple):
    cause: Cause
    text: str


Reason = tuple[Note, ...]
"""Why a command is less than the guard aims for, with the root cause first. It is empty if nothing is amiss."""


def root_of(reason: Reason) -> Cause | None:
    return reason[0].cause if reason else None


def described(reason: Reason) -> dict[str, str]:
    """Return the entries that a command has for this reason."""
    return {"cause": reason[0].cause.name.lower(), "reason": "; ".join(note.text for note in reason)} if reason else {}
