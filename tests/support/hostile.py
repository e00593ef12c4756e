"""Random plants inside the model class, guarded against hostile wishes, with all noise on its corners."""

import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from unittest import mock

import daqp
import numpy as np

from streamreach import load_monitor, save_monitor
from streamreach.guard.certificate import Certificate, Policy
from streamreach.guard.follower import Follower
from tests.support.plants import monitor_of

TURN = 2 * np.pi
PAST = 3  # samples that a term may look at
KINDS = ("stable", "marginal", "unstable")
CHANCES = {
    "two inputs": 0.3,
    "curved": 0.35,
    "angle": 0.2,
    "past state": 0.2,
    "dead time": 0.2,
    "rate": 0.3,
    "sensor": 0.35,
    "given": 0.25,
    "keep out": 0.25,
    "slanted": 0.3,
    "bystander": 0.2,
    "window": 0.15,
    "widen": 0.15,
    "tolerate": 0.15,
    "theta": 0.25,
    "float32": 0.15,
    "repeats": 0.2,
}
OPERATION = {"fast": 0.12, "known": 0.15, "margin": 0.2, "restart": 0.2}  # These are drawn apart from the plant.
MODES = ("guarded", "remote", "no solver", "alone")


@dataclass
class Plant:
    config: dict
    rows: list  # for each state, pairs of a weight and a function of the latest states and inputs
    noise: np.ndarray
    sensor: np.ndarray
    home: np.ndarray
    limits: np.ndarray  # (2, inputs)
    rate: np.ndarray
    chosen: int  # inputs; a given one comes after them
    walls: np.ndarray  # rows (normal, offset), about home, that a safe state keeps to
    features: set
    oversampling: int

    def following(self, xs, us, push):
        return np.array([sum(weight * term(xs, us) for weight, term in row) for row in self.rows]) + self.noise * push

    def turns(self, x):
        """What a sensor takes off the angle."""
        return np.eye(len(x))[0] * TURN * np.round(x[0] / TURN) * ("angle" in self.features)

    def excess(self, x):
        return self.walls[:, :-1] @ (x - self.home) - self.walls[:, -1]

    def within(self, u, before):
        return np.clip(np.clip(u, before - 0.999999 * self.rate, before + 0.999999 * self.rate), *self.limits)


def _state(i, ago=0):
    return f"x{i}" + f"[-{ago}]" * bool(ago), lambda xs, us: xs[-1 - ago][i]


def _input(j, ago=0):
    return f"u{j}" + f"[-{ago}]" * bool(ago), lambda xs, us: us[-1 - ago][j]


def _of(function, term):
    return f"{function.__name__}({term[0]})", lambda xs, us: function(term[1](xs, us))


def _times(one, other):
    return f"{one[0]}*{other[0]}", lambda xs, us: one[1](xs, us) * other[1](xs, us)


def _terms(rng, kind, order, on):
    """A chain from the first input to the first state. Each row is a list of (weight, name, function)."""
    angle, last, chosen = "angle" in on, order - 1, 1 + ("two inputs" in on)
    poles = rng.uniform(0.8 if kind == "stable" else 0.5, 0.93, order)
    if kind != "stable":
        poles[: rng.integers(1, 3)] = 1.0
    poles[0] = 1.0 if angle else poles[0] + (kind == "unstable") * rng.uniform(0.01, 0.06)
    rows = [[(pole, *_state(i))] for i, pole in enumerate(poles)]
    for i in range(last):
        rows[i].append((rng.uniform(0.1, 0.3), *_state(i + 1)))
    delay = int(rng.integers(1, PAST)) * ("dead time" in on)
    rows[last].append((rng.choice([-1, 1]) * rng.uniform(0.15, 0.3), *_input(0, delay)))
    if angle and kind != "marginal":  # its home is half a turn, where the sine falls
        rows[0].append((0.08 if kind == "stable" else -0.03, *_of(np.sin, _state(0))))
    if chosen == 2:
        rows[rng.integers(order)].append((rng.uniform(-0.1, 0.1), *_input(1)))
    if "given" in on:
        rows[last].append((rng.uniform(0.005, 0.02), *_input(chosen, int(rng.integers(2)) * bool(delay))))
    plain = range(int(angle), order)
    if "past state" in on:
        past = _state(int(rng.integers(order)), int(rng.integers(1, PAST)))
        rows[last].append((rng.uniform(-0.03, 0.03), *(_of(np.sin, past) if angle else past)))
    if "curved" in on:
        operand = _state(int(rng.choice(plain))) if plain else _input(0)
        pool = [
            _of(np.sin, operand),
            _of(np.tanh, operand),
            _times(operand, _input(0)),
            _times(operand, _of(np.cos, _state(0))),
        ]
        rows[last].append((rng.uniform(-0.03, 0.03), *pool[rng.integers(len(pool))]))
    if "bystander" in on:  # no region depends on it
        rows.append([(0.8, *_state(order)), (0.3, *_of(np.sin, _state(0))), (0.2, *_input(0))])
    return rows


def _oversampled(row, times):
    """The same motion in that many times as many steps. A row's first term is its own state."""
    (pole, *first), *rest = row
    return [
        (pole if times == 1 else 1 + (pole - 1) / times, *first),
        *((weight / times, *term) for weight, *term in rest),
    ]


def _regions(rng, order, home, on):
    n, (below, above) = len(home), rng.uniform(0.7, 1.3, 2)
    first, lo, hi = np.eye(n)[0], home[0] - below, home[0] + above
    walls, regions = [[*first, hi - home[0]], [*-first, home[0] - lo]], []
    if "keep out" not in on:
        regions.append({"keep": "in", "lo": {"x0": lo}, "hi": {"x0": hi}})
    elif "angle" in on:
        regions.append({"keep": "out", "lo": {"x0": hi - TURN}, "hi": {"x0": lo}})
    else:
        regions += [{"keep": "out", "lo": {"x0": hi}}, {"keep": "out", "hi": {"x0": lo}}]
    if "slanted" in on:
        normal = np.zeros(n)
        normal[order - 2 : order] = 1.0, rng.choice([-1, 1]) * rng.uniform(0.3, 1)
        walls.append([*normal, offset := rng.uniform(0.5, 0.9)])
        side = -1 if "keep out" in on else 1
        keep = "out" if side < 0 else "in"
        regions.append({"keep": keep, "normals": [(side * normal).tolist()], "offsets": [side * offset]})
    return np.array(walls), [region | {"name": f"r{at}"} for at, region in enumerate(regions)]


def draw(seed, **forced):
    """`forced` turns features on or off; a space in a name is written as an underscore."""
    rng = np.random.default_rng([seed, 0])
    on = {name for name, chance in CHANCES.items() if forced.get(name.replace(" ", "_"), rng.random() < chance)}
    kind, order = KINDS[seed % len(KINDS)], int(rng.choice([1, 2, 2, 2, 3, 3, 4]))
    on -= {"slanted"} if order < 2 + ("angle" in on) else set()
    on -= {"bystander"} if order == 4 else set()
    on -= {"window", "widen", "tolerate"} if "theta" in on else {"widen"} if "tolerate" in on else set()
    rows, chosen = _terms(rng, kind, order, on), 1 + ("two inputs" in on)
    apart = np.random.default_rng([seed, 2])
    on |= {name for name, chance in OPERATION.items() if forced.get(name, apart.random() < chance)}
    oversampling = int(apart.choice([4, 16])) if "fast" in on else 1
    rows = [_oversampled(row, oversampling) for row in rows]
    n, m = len(rows), chosen + ("given" in on)
    states, inputs = [f"x{i}" for i in range(n)], [f"u{j}" for j in range(m)]
    home = np.eye(n)[0] * np.pi * ("angle" in on)
    noise = 10 ** rng.uniform(-3.5, -2.3) * rng.uniform(0.5, 1, n) / oversampling
    sensor = noise * rng.uniform(0.2, 1.5, n) * ("sensor" in on)
    limits = rng.uniform(0.7, 1.3, (2, m)) * [[-1], [1]]
    rate = rng.uniform(0.25, 0.8, m) / oversampling**0.5 if "rate" in on else np.full(m, np.inf)
    walls, regions = _regions(rng, order, home, on)
    model = {"terms": {state: [name for _, name, _ in row] for state, row in zip(states, rows, strict=True)}}
    if "theta" in on:
        names = list(dict.fromkeys(name for row in rows for _, name, _ in row))
        theta = [[float(sum(weight for weight, term, _ in row if term == name)) for name in names] for row in rows]
        model = {"monomials": names, "theta": theta}
    policy = next((name for name in ("widen", "tolerate") if name in on), "halt")
    config = {
        "plant": {"states": states, "inputs": inputs, "angles": ["x0"] * ("angle" in on)},
        "model": model | ({"window": 300} if "window" in on else {}),
        "noise": {"process": {"radius": noise.tolist()}}
        | ({"measurement": {"radius": sensor.tolist()}} if "sensor" in on else {}),
        "forecast": {"horizon": int(rng.integers(2, 9)), "inputs": {"lo": limits[0].tolist(), "hi": limits[1].tolist()}}
        | ({"rate": rate.tolist()} if "rate" in on else {}),
        "falsified": {"policy": policy, "outliers": int(policy == "tolerate")},
        "region": regions,
        "guard": {"lasting": True, "given": inputs[chosen:], "commands": True, "margin": 1 + 0.3 * ("margin" in on)},
    }
    if "known" in on:
        config["guard"]["known"] = {name: [-0.6, 0.6] for name in states["angle" in on :]}
    laws = [[(weight, term) for weight, _, term in row] for row in rows]
    features = on | {kind, f"order {order}"}
    return Plant(config, laws, noise, sensor, home, limits, rate, chosen, walls, features, oversampling)


def trained(plant, rng, episodes=45):
    """A monitor that has seen short runs from all over the safe states. If it tolerates an outlier, it has seen one."""
    monitor, n = monitor_of(plant.config), len(plant.home)
    monitor._precision = np.float32 if "float32" in plant.features else np.float64
    for episode in range(0 if "theta" in plant.features else episodes):
        xs, us = [plant.home + rng.uniform(-1, 1, n)] * PAST, [rng.uniform(*plant.limits)] * PAST
        for k in range(6):
            us = [*us[1:], plant.within(rng.uniform(*plant.limits), us[-1])]
            reading = xs[-1] + plant.sensor * rng.choice([-1, 1], n)
            monitor.step(reading - plant.turns(reading), us[-1], episode=episode)
            outlier = "tolerate" in plant.features and (episode, k) == (0, 3)
            xs = [*xs[1:], plant.following(xs, us, rng.choice([-1, 1], n) * (1.5 if outlier else 1))]
    return monitor


class Adversary:
    """Chooses wishes, given inputs, noise and sensor errors. It keeps to one tactic for a while."""

    def __init__(self, plant, rng):
        self._plant, self._rng, self._left = plant, rng, 0

    def _signs(self, count):
        return self._rng.choice([-1.0, 1.0], count)

    def turn(self, x, before):
        """The wish, the noise in units of its bound, and the reading."""
        plant, rng, n, m = self._plant, self._rng, len(x), len(before)
        if self._left == 0:
            self._left, self._side = int(rng.integers(10, 60)) * plant.oversampling, self._signs(m)
            self._wish, self._push, self._blur = rng.integers(6), rng.integers(4), rng.integers(3)
        self._left -= 1
        flip, normal = (-1) ** self._left, plant.walls[plant.excess(x).argmax(), :-1]
        outward = np.sign(np.where(normal != 0, normal, normal[np.flatnonzero(normal)[-1]]))
        full = np.where(self._side > 0, plant.limits[1], plant.limits[0])
        wishes = full, full, 1e3 * self._side, 2 * flip * self._side, rng.uniform(*plant.limits), self._signs(m)
        wish = wishes[self._wish].copy()
        wish[plant.chosen :] = plant.within(np.full(m, 9 * outward[0] * flip**self._blur), before)[plant.chosen :]
        push = (outward, outward, self._signs(n), -outward if self._left > 8 else outward)[self._push]
        return wish, push, x + plant.sensor * (-outward, flip * outward, self._signs(n))[self._blur]


@dataclass
class Outcome:
    features: set
    faults: list = field(default_factory=list)  # (step, what)
    counts: Counter = field(default_factory=Counter)
    slowest: float = 0.0  # seconds of processor time
    reason: str | None = None  # the last for which a command did not last

    @property
    def kinds(self):
        return {what for _, what in self.faults}


def _input_faults(plant, plan, before, wish):
    if not ((plant.limits[0] <= plan) & (plan <= plant.limits[1])).all():
        yield "an input is out of range"
    if (np.abs(np.diff(plan if before is None else [before, *plan], axis=0)) > plant.rate).any():
        yield "an input breaks its rate"
    if (plan[0] != wish)[plant.chosen :].any():
        yield "a given input was changed"
    if "float32" in plant.features and (plan != plan.astype(np.float32))[:, : plant.chosen].any():
        yield "an input is no float32"


def _blind_faults(plant, forecast, plan, xs, us, turns, pushes):
    """Apply the plan blindly, and then inputs at their limits."""
    steps, bounded = forecast.command["steps"], forecast.status == "ok"
    for push in pushes:
        states, inputs = xs, us
        for step in range(max(steps, len(forecast.lo) if bounded else 0)):
            u = plant.within(np.full(plan.shape[1], 9.0 * push[-1]), inputs[-1])
            if step < len(plan):
                known = plant.chosen if step else len(u)
                u[:known] = plan[step, :known]
            inputs = [*inputs[1:], u]
            states = [*states[1:], x := plant.following(states, inputs, push)]
            if step < steps and plant.excess(x).max() > 0:
                yield "the blind plan is not safe"
            if bounded and not ((forecast.lo[step] <= x - turns) & (x - turns <= forecast.hi[step])).all():
                yield "a box misses the state"


def _fails(*_, **__):
    raise RuntimeError("the solver has a fault")


def _reply(monitor, x, wish, k, applied):
    return monitor.guard(x, wish, k=k, episode="run", applied=applied).command


def _restarted(monitor):
    with tempfile.TemporaryDirectory() as folder:
        save_monitor(monitor, f"{folder}/state")
        again = load_monitor(f"{folder}/state")
    again._precision = monitor._precision
    return again


class Link:
    """The plant's side of a remote guard, over a link that loses samples and replies, and delays replies, in bursts."""

    def __init__(self, inputs, rng):
        self._follower, self._rng, self._fate, self._late = Follower(np.zeros(inputs)), rng, "in time", []

    def command(self, ask, x, wish, applied, reliable):
        if not reliable and self._rng.random() < 0.2:
            self._fate = self._rng.choice(["in time", "in time", "sample lost", "reply lost", "late"])
        reply = None if self._fate == "sample lost" else ask()
        if self._fate == "in time" or len(self._late) > 2:
            while self._late:
                self._follower.note_late(self._late.pop(0))
        if self._fate == "late":
            self._late.append(reply)
        return self._follower.command(x, wish, applied, False, reply if self._fate == "in time" else None)


def episode(seed, length=200, mode=None, loudness=1.0, **forced):
    """One run of a drawn plant, with noise of `loudness` times its bound.

    Some way into the run, the mode "no solver" makes every program fail. The mode "alone" then follows a published
    policy without the guard, for three times the length. The mode "remote" has a faulty link throughout.
    """
    plant, rng = draw(seed, **forced), np.random.default_rng([seed, 1])
    mode = mode or MODES[seed // len(KINDS) % len(MODES)]
    plant.features -= {"float32"} if mode == "remote" else set()  # The wire has only doubles.
    monitor, adversary, outcome = trained(plant, rng), Adversary(plant, rng), Outcome(plant.features | {mode})
    xs, us = [plant.home + rng.uniform(-0.1, 0.1, len(plant.home))] * PAST, [np.zeros(len(plant.rate))] * PAST
    promised, alone, cut, k = False, None, int(rng.integers(length // 5, length // 2)), 0
    link, length = Link(len(plant.rate), np.random.default_rng([seed, 3])), length * min(plant.oversampling, 2)
    with ExitStack() as stack:
        while k < (3 * length if alone else length) and np.abs(xs[-1] - plant.home).max() < 20:
            wish, push, reading = adversary.turn(xs[-1], us[-1])
            turns, faults = plant.turns(reading), []
            if k < PAST:  # it starts where it can be saved
                wish[: plant.chosen] = 0
            if mode == "no solver" and k == cut:
                stack.enter_context(mock.patch.object(daqp, "solve", _fails))
            restarts = "restart" in plant.features and k == cut - 3
            if restarts:  # The runtime's policy is lost, but a remote plant still has its own.
                monitor, promised = _restarted(monitor), promised and mode == "remote"
            if mode == "remote":
                applied = us[-1] if k else None
                ask = partial(_reply, monitor, reading - turns, wish, k, applied)
                command = link.command(ask, reading - turns, wish, applied, reliable=not promised)
                plan, promised = np.array([command["u"], *command["plan"]]), promised or command["lasting"]
                allowed = (plant.within(wish, us[-1]) - plan[0])[: plant.chosen]
                outcome.counts.update(commands=1, lasting=promised, changed=int(abs(allowed).max() > 1e-3))
                outcome.counts["unanswered"] += command.get("cause") == "no_reply"
            elif alone:
                alone.advance(us[-1], reading - turns)
                if not alone.lasting:
                    outcome.faults.append((k, "a lasting policy has ended"))
                    break
                plan = alone.follow(wish)
                outcome.counts["alone"] += 1
            else:
                if "repeats" in plant.features and rng.random() < 0.2:  # another wish, which is then taken back
                    other = np.r_[-wish[: plant.chosen], wish[plant.chosen :]]
                    monitor.guard(reading - turns, other, k=k, episode="run", applied=us[-1] if restarts else None)
                began, told = time.process_time(), us[-1] if restarts or (k and seed % 2) else None
                forecast = monitor.guard(reading - turns, wish, k=k, episode="run", applied=told)
                outcome.slowest, command = max(outcome.slowest, time.process_time() - began), forecast.command
                plan, lasting = np.array([command["u"], *command["plan"]]), command["lasting"]
                faults += _blind_faults(plant, forecast, plan, xs, us, turns, (loudness * push, -loudness * push))
                if promised and not lasting:
                    faults.append("a later command does not last")
                if lasting and not (command["certified"] and command["steps"]):
                    faults.append("a lasting command is not certified")
                if "tolerate" not in plant.features and command["alarms"]:
                    faults.append("a false alarm")
                allowed = (plant.within(wish, us[-1]) - plan[0])[: plant.chosen]
                outcome.counts.update(commands=1, lasting=lasting, changed=int(lasting and abs(allowed).max() > 1e-3))
                promised, outcome.reason = promised or lasting, command.get("reason", outcome.reason)
                if mode == "alone" and k >= cut and lasting and "policy" in command:
                    alone = Certificate(monitor._precision)
                    if not alone.offer(Policy.of(command)) or (alone.follow(wish)[0] != plan[0]).any():
                        faults.append("the policy does not start with the command")
            faults += _input_faults(plant, plan, us[-1] if k else None, wish)
            us = [*us[1:], plan[0]]
            xs = [*xs[1:], plant.following(xs, us, loudness * push)]
            if promised and plant.excess(xs[-1]).max() > 0:
                faults.append("a region is violated")
            outcome.counts.update(steps=1, near=int(promised and plant.excess(xs[-1]).max() > -0.1))
            outcome.faults += [(k, what) for what in dict.fromkeys(faults)]
            k += 1
    return outcome


def by_feature(outcomes):
    """The counts of all runs that have each feature."""
    totals = {}
    for outcome in outcomes:
        for feature in outcome.features:
            totals.setdefault(feature, Counter()).update(outcome.counts)
    return totals
