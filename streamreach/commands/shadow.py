"""Run a relay's guard on a log: each logged command is taken for the wish, and a bag's scans for the obstacles."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from streamreach.errors import LogError, MessageError
from streamreach.formats.configs.loading import Config
from streamreach.formats.logs import bags, read_logs
from streamreach.formats.logs.opening import open_log
from streamreach.formats.logs.options import Place
from streamreach.formats.signals.frames import Frames, tf_topics
from streamreach.formats.signals.scans import stamp_of
from streamreach.guard.commands import risk_text
from streamreach.monitor.forecast import Forecast
from streamreach.monitor.guarding import allowed_of
from streamreach.monitor.sample import Sample
from streamreach.runtime.surroundings import Surroundings
from streamreach.sets.rounding import Floats

CUT = 0.95  # A command that is less than this share of its wish counts as cut.
IDLE = 0.02  # Of each input's range. A smaller wish is none to move.
SHOWN = 5  # Places at which wishes were cut.
SAME_TIME = 1e-4  # Seconds.


class _WithOptional(frozenset[str]):
    """Topics that a bag must have. It also holds some that are read only if they are there."""

    optional: Sequence[str] = ()

    def __contains__(self, topic: object) -> bool:
        return topic in self.optional or super().__contains__(topic)


class _Scans:
    """Reads a bag a second time, in step with its samples, as the live runtime would have heard it."""

    def __init__(self, config: Config, path: Path) -> None:
        assert config.body is not None
        self._odometry, self._frames = config.stream.topic_of(config.body.pose[0]), Frames()
        topics = _WithOptional([*config.body.scans, *filter(None, [self._odometry])])
        topics.optional = tf_topics(config.body.scans)
        with open_log(Place(path), config.log) as log:
            if log.form != "bag" or self._odometry is None:
                raise LogError(f"{path} has no scans, so the guard cannot be replayed on it; give a bag")
            self._messages = bags.messages_of(Place(path), config.log, log.head, topics)
        self._surroundings, self._reached, self._now = Surroundings(config, self._frames), -math.inf, 0.0

    def points(self, x: Floats, t: float, wish: Floats) -> Floats | str:
        """Hear all up to the odometry that completes the sample at this time, and return the obstacles then."""
        surroundings = self._surroundings
        while self._reached < t - SAME_TIME and (entry := next(self._messages, None)):
            topic, message, self._now, _ = entry
            if topic in surroundings.scans:
                surroundings.take(topic, message, self._now)
            elif topic == self._odometry:
                surroundings.frame = getattr(message, "child_frame_id", "") or surroundings.frame
                try:
                    self._reached = stamp_of(message) or self._now
                except MessageError:
                    self._reached = self._now
            elif hasattr(message, "transforms") or hasattr(message, "transform"):
                self._frames.add(message, topic)
        self._reached = min(self._reached, t + 1)  # A wild stamp must not hold the scans up.
        return surroundings.points(x, t, self._now, wish)


class Shadow:
    def __init__(self, config: Config) -> None:
        self._config, self._n, self._allowed = config, len(config.plant.states), allowed_of(config)[0]
        self._chosen = [config.plant.inputs.index(name) for name in config.chosen]
        self._blind: str | None = None  # Why the newest sample has no obstacles.
        self._wishes = self._lasting = self._broken = 0
        self._causes, self._places = Counter[str](), list[str]()
        self._began, self._cutting = 0.0, False  # When this log began, and whether the last wish was cut.
        self._path = Path()

    def samples(self, logs: Sequence[Path], progress: Callable[[float], None] | None) -> Iterator[Sample]:
        """Give each sample its wish, its obstacles and the input before it. Several logs are episodes."""
        config, n = self._config, self._n
        for index, self._path in enumerate(logs):
            scans = _Scans(config, self._path) if config.body and config.body.scans else None
            last: Floats | None = None

            def done(share: float, index: int = index) -> None:
                if progress:
                    progress((index + share) / len(logs))

            for row, sample in enumerate(read_logs(config, config.log, [self._path], done)):
                self._began = self._began if row else sample.t or 0.0
                if len(logs) > 1:
                    episode = index + 1 if sample.episode is None else f"{index + 1}/{sample.episode}"
                    sample = sample._replace(episode=episode)
                applied, last = last, None
                if sample.z is not None and sample.t is not None:
                    x, wish = sample.z[:n], sample.z[n:]
                    points = scans.points(x, sample.t, wish) if scans else None
                    self._blind, obstacles = (points, None) if isinstance(points, str) else (None, points)
                    last = None if np.isnan(wish).any() else wish
                    z = np.r_[x, np.full(len(wish), np.nan)]
                    sample = sample._replace(z=z, wish=last, applied=applied, obstacles=obstacles)
                yield sample

    def count(self, forecast: Forecast) -> None:
        """Take the answer to the newest sample."""
        command = forecast.command
        self._broken += sum(event["kind"] == "stop_broken" for event in forecast.events)
        if command is None:
            return
        wish, u = (np.array(command[key])[self._chosen] / self._allowed.unit for key in ("wish", "u"))
        moves = bool(np.abs(wish).max() > IDLE)
        is_cut = moves and np.abs(u - wish).sum() > (1 - CUT) * np.abs(wish).sum()
        self._wishes, self._lasting = self._wishes + moves, self._lasting + (moves and command.get("lasting", False))
        risk = command.get("risk", {})
        if is_cut:
            cause = (
                self._blind
                or ("obstacle" in risk and "an obstacle was in the way")
                or ("region" in risk and f"the region {risk['region']!r} was at risk")
                or ("input" in risk and f"the wish was beyond the limits of {risk['input']} in forecast.inputs")
                or command.get("reason", "no more was proved")
            )
            self._causes[cause if cause in self._causes or len(self._causes) < 20 else "of something else"] += 1
        at_risk = is_cut and ("obstacle" in risk or "region" in risk)
        if at_risk and not self._cutting and len(self._places) < SHOWN:
            seconds = (forecast.t or 0.0) - self._began
            self._places.append(f"{seconds:.1f} s into {self._path.name} it would cut the wish{risk_text(command)}")
        self._cutting = at_risk

    def summary(self) -> list[str]:
        if not self._wishes:
            return ["The log has no wish to move, so the guard had nothing to judge."]
        lasting = f", and {self._lasting / self._wishes:.0%} of its commands were proved safe for all time"
        broken = (
            f"At {self._broken} moments the robot's stop was longer than body.stop allows, or it was pushed. The "
            "proofs before those were void. Calibrate again, with these logs added."
        )
        return [
            f"Of {self._wishes:,} wishes to move, the guard would have cut {self._causes.total() / self._wishes:.0%}"
            + lasting * self._config.guard.lasting
            + ".",
            *(f"  {count / self._wishes:4.0%}  because {cause}" for cause, count in self._causes.most_common()),
            *(f"  At {place}." for place in self._places),
            *[broken] * bool(self._broken),
        ]
