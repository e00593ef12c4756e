"""The one owner of all that is learnt of a plant: its one-step model and its direct ones, on one clock.

The clock counts the one-step model's transitions. A generation holds learners for every model, and is given only
transitions that began after its birth. With a window, a new generation starts every half window and the one before
last is dropped. Relearning drops all generations.

To recover from a widening, a rival generation starts then, with the stated bound. If the plant has changed for good,
the rival soon explains it more narrowly than the old generation, which must cover both plants, and takes its place.

To tolerate q outliers, a model's transitions are dealt in turn to q + 1 learners. At least one then has no outlier, so
the true model lies in the union of the model sets that are not contradicted. Merely skipping a sample that contradicts
would be unsound: an earlier outlier may have cut the true model off without contradicting anything.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamreach.learning.contradictions import Contradiction
from streamreach.learning.learner import Learner, without_glitches
from streamreach.learning.models import ModelSet
from streamreach.learning.problem import Problem
from streamreach.learning.transitions import HUGE
from streamreach.sets.rounding import TINY, Floats

WIDENED = 1.3  # times the stated bound, from which a recovery is tried
BETTER, WORSE = 0.8, 2.0  # a rival wins if some widened state is that share as wide, and none that many times
TRIAL = 30  # transitions before a rival can win
REVIEW = 5  # transitions between two looks at it
ATTEMPTS = 200  # at widening for one transition, before starting afresh


@dataclass(frozen=True)
class FalsifiedPolicy:
    action: str = "halt"  # or "relearn", "widen", "tolerate"
    margin: float = 1.15
    outliers: int = 0
    window: int | None = None
    recover: bool = False


class Generation(NamedTuple):
    birth: int  # by the clock
    learners: list[list[Learner | None]]  # for each model; None for a learner that was contradicted


class Verdict(NamedTuple):
    """A model in use was contradicted, and the policy has been applied."""

    model: int
    contradiction: Contradiction | None  # none where a rival has won
    action: str  # what was done
    learner: Learner


def _place_of(turn: int, count: int) -> int:
    """Return which learner gets this turn's transition.

    Each round starts at another one, or under a periodic input a learner could see one value only.
    """
    return (turn + zlib.crc32(b"%d" % (turn // count)) // 7) % count if count > 1 else 0


class Supervisor:
    """Model 0 is the one-step model."""

    def __init__(self, problems: Sequence[Problem], policy: FalsifiedPolicy) -> None:
        self.problems, self.policy = problems, policy
        self.turns = [0] * len(problems)  # how many transitions each model has had; the first is the clock
        self.generations = [self._generation()]
        self.halted = False

    def _generation(self) -> Generation:
        places = range(self.policy.outliers + 1)
        return Generation(self.turns[0], [[Learner(problem) for _ in places] for problem in self.problems])

    @property
    def transitions(self) -> int:
        """Return how many of the latest transitions the model sets rest on."""
        return self.turns[0] - self.generations[0].birth

    def learners(self, model: int = 0) -> list[Learner]:
        return [learner for learner in self.generations[0].learners[model] if learner]

    def noise_radius(self, model: int = 0) -> list[float]:
        """Return the noise assumed now, which widening may have raised."""
        return next((learner.noise for learner in self.learners(model)), self.problems[model].noise).radius

    def model_sets(self, model: int = 0) -> list[ModelSet]:
        """Return the model sets whose union holds the true model; none unless all are bounded."""
        found = []
        for learner in () if self.halted else self.generations[0].learners[model]:
            if learner:
                models = learner.models
                if models is None:
                    return []
                found.append(models)
        return found

    def learn(self, transitions: Sequence[Floats | None]) -> list[Verdict]:
        """Take what one sample completes: a transition or None for each model, and not None for the first."""
        policy, verdicts = self.policy, []
        if policy.window and self.turns[0] - self.generations[-1].birth >= policy.window // 2:
            self.generations = [self.generations[-1], self._generation()]
        for model, transition in enumerate(transitions):
            # Where outliers are counted, spans must not overlap, or one would spoil several.
            if transition is None or (policy.outliers and model and self.turns[0] % self.problems[model].step):
                continue
            verdict = self._deal(model, transition)
            if verdict:
                verdicts.append(verdict)
                if verdict.action in ("halt", "relearn"):
                    break
        if policy.recover and (verdicts or self.turns[0] % REVIEW == 0) and self._review():
            verdicts.append(Verdict(0, None, "recover", self.learners()[0]))
        return verdicts

    def _review(self) -> bool:
        """Start a rival, start it anew, or let it win. Returns whether it has won."""
        old, rival = (generation.learners[0][0] for generation in (self.generations[0], self.generations[-1]))
        assert old is not None and rival is not None
        bounds = np.array(old.noise.radius)
        widened = bounds > WIDENED * np.array(self.problems[0].noise.radius)
        if not widened.any():
            return False
        if (np.array(rival.noise.radius) > BETTER * bounds)[widened].all():
            self.generations = [self.generations[0], self._generation()]
        elif self.turns[0] - self.generations[-1].birth >= TRIAL and old.models and rival.models:
            probes = without_glitches(old.extremes())
            shares = rival.models.width_at(probes) / (old.models.width_at(probes) + TINY)
            if shares[widened].min() < BETTER and shares.max() < WORSE:
                self.generations = self.generations[1:]
                return True
        return False

    def _deal(self, model: int, transition: Floats) -> Verdict | None:
        action, place, verdict = self.policy.action, _place_of(self.turns[model], self.policy.outliers + 1), None
        self.turns[model] += 1
        began = self.turns[0] - self.problems[model].step
        for generation in self.generations:
            learners = generation.learners[model]
            learner = learners[place]
            if learner is None or began < generation.birth:
                continue
            contradiction = learner.learn(transition)
            if contradiction is None:
                continue
            if action == "relearn" or (action == "widen" and not self._widen(learner, contradiction, transition)):
                if self.policy.recover and generation is not self.generations[0]:
                    self.generations = self.generations[:1]
                    break
                self.generations = [self._generation()]
                return Verdict(model, contradiction, "relearn", learner)
            if action != "widen":
                learners[place] = None
                if not any(learners):
                    self.halted = True
                    return Verdict(model, contradiction, "halt", learner)
            if generation is self.generations[0]:
                verdict = Verdict(model, contradiction, action, learner)
        return verdict

    def _widen(self, learner: Learner, first: Contradiction, transition: Floats) -> bool:
        contradiction: Contradiction | None = first
        tried = set()
        for _ in range(ATTEMPTS):
            if contradiction is None or contradiction.face < 0:
                break
            face, _, least, enough = contradiction
            radius = self.policy.margin * (enough if face in tried else least)
            if not radius < HUGE:
                break
            tried.add(face)
            contradiction = learner.widen(face, radius) or learner.learn(transition)
        return contradiction is None
