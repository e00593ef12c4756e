"""What a calibration has found, for the report and the new config."""

from dataclasses import dataclass, field
from typing import NamedTuple

from streamreach.calibration.diagnosis import Findings
from streamreach.calibration.draft import Sections
from streamreach.calibration.excitation import Excitation
from streamreach.calibration.rehearsal import Rehearsal
from streamreach.calibration.stops import MeasuredStop
from streamreach.calibration.trial import Trial
from streamreach.monitor.sample import Sample
from streamreach.sets.rounding import Floats
from streamreach.terms.basis import Mask


class Gain(NamedTuple):
    """What a lasting unit of one input does to one state, over all weights that the log allows."""

    state: str
    input: str
    lo: float
    hi: float
    step: int  # At which the effect is clearest.
    delay: int
    slight: bool  # Whether even the input's whole range moves the state by less than its bound.

    @property
    def known(self) -> bool:
        return self.lo * self.hi > 0


@dataclass
class Calibration:
    changes: Sections  # To the config: keys within sections, where None removes one, and whole lists of sections.
    margin: float
    transitions: int
    findings: Findings
    trial: Trial | None
    trivial: Floats  # The width of the trivial band at each step, from the rows before the trial's.
    ranges: Floats
    moved: Mask  # For each state and input, whether the model links them within the horizon.
    excitation: Excitation
    dropped: dict[str, str] = field(default_factory=dict)  # Terms of the user's model, each with the reason.
    gains: list[Gain] = field(default_factory=list)  # Of response models.
    same_row: list[str] = field(default_factory=list)  # States on which an input acts within its own sample.
    spikes: list[Sample] = field(default_factory=list)  # That the response models leave out.
    # A state, the sample after which its largest error came, and the largest error elsewhere.
    bumps: list[tuple[str, Sample, float]] = field(default_factory=list)
    longest_delay: int = 0  # The longest dead time that was looked for.
    rehearsal: Rehearsal | None = None  # Of the guard, if the model was chosen for one.
    stop: MeasuredStop | None = None  # Of a body that is commanded by its speeds.
