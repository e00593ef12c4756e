"""Random plants that use every feature in random combinations, with their noise on its corners."""

from dataclasses import dataclass, field
from itertools import product

import numpy as np

from streamreach import MessageError
from tests.support.plants import monitor_of

TURN = 2 * np.pi
PAST = 3
ALARMS = ("falsified", "clash", "state_left", "input_left")
TERMS = {  # of x and u, each newest last. State `h` may be an angle; `a` and `b` stay within about two of their home
    "1": lambda x, u: 1.0,
    "u": lambda x, u: u[-1][0],
    "v": lambda x, u: u[-1][1],
    "u*v": lambda x, u: u[-1][0] * u[-1][1],
    "b[-1]": lambda x, u: x[-2][1],
    "tanh(u[-2])": lambda x, u: np.tanh(u[-3][0]),
    "v*cos(h)": lambda x, u: u[-1][1] * np.cos(x[-1][2]),
    "sin(h - a)": lambda x, u: np.sin(x[-1][2] - x[-1][0]),
    "h - h[-1]": lambda x, u: x[-1][2] - x[-2][2],
    "atan(a*b)": lambda x, u: np.arctan(x[-1][0] * x[-1][1]),
    "sqrt(9 + a)": lambda x, u: np.sqrt(9 + x[-1][0]),
    "log(2 + u)": lambda x, u: np.log(2 + u[-1][0]),
    "exp(-b^2)": lambda x, u: np.exp(-(x[-1][1] ** 2)),
    "tan(v/2)": lambda x, u: np.tan(u[-1][1] / 2),
    "b/(1 + a^2)": lambda x, u: x[-1][1] / (1 + x[-1][0] ** 2),
    "sign(b)": lambda x, u: np.sign(x[-1][1]),
    "abs(a - u)": lambda x, u: abs(x[-1][0] - u[-1][0]),
    "max(b, v)": lambda x, u: max(x[-1][1], u[-1][1]),
    "min(a[-2], 0.2)": lambda x, u: min(x[-3][0], 0.2),
}
STATES = ["a", "b", "h"]


@dataclass
class Draw:
    config: dict
    law: object
    noise: np.ndarray  # one generator a column
    sensor: np.ndarray
    home: np.ndarray
    angle: bool
    features: set = field(default_factory=set)

    def advance(self, xs, us, rng):
        return self.law(xs, us) + self.noise @ rng.choice([-1.0, 1.0], self.noise.shape[1])


def _named_terms(rng, past):
    pool = [name for name in TERMS if past or "[" not in name]
    picks = (rng.choice(pool, rng.integers(4), replace=False).tolist() for _ in STATES)
    rows = [{name: rng.uniform(-0.2, 0.2) for name in pick} for pick in picks]
    change = rng.random() < 0.2
    keeps = np.array([rng.uniform(0.2, 0.7), 1.0 if change else rng.uniform(-0.6, 0.6), 1.0])
    if change:  # b would drift off otherwise
        rows[1] = {"tanh(b)": -0.9} | {name: value / 4 for name, value in rows[1].items()}
    rows[0]["u"], rows[2]["v"], rows[2]["1"] = 0.5, 0.3, 0.4
    values = TERMS | {"tanh(b)": lambda x, u: np.tanh(x[-1][1])}

    def law(xs, us):
        return keeps * xs[-1] + [sum(value * values[name](xs, us) for name, value in row.items()) for row in rows]

    terms = {s: [s] * (not change or s == "a") + list(row) for s, row in zip(STATES, rows, strict=True)}
    side = [{"state": "a", "monomial": "u", "lo": 0.45, "hi": 0.5}, {"state": "a", "monomial": "a", "sign": "+"}]
    model = {"terms": terms, "change": bool(change), "side": side[: rng.integers(3)]}
    if rng.random() < 0.15 and not change:
        names = list(dict.fromkeys(name for term in terms.values() for name in term))
        theta = [
            [(row | {s: keep}).get(name, 0.0) for name in names]
            for s, keep, row in zip(STATES, keeps, rows, strict=True)
        ]
        model = {"monomials": names, "theta": theta}
    return model, law


def _polynomial(rng, home):
    gains = rng.uniform(-0.1, 0.1, 3)

    def law(xs, us):
        (a, b, h), (u, v) = xs[-1] - home, us[-1]
        return home + np.array(
            [
                0.5 * a + 0.5 * u + gains[0] * a * b,
                0.4 * b + 0.5 * v + gains[1] * a * a,
                0.5 * h + gains[2] * u * v + 0.3 * a,
            ]
        )

    terms = {"a": ["1", "a", "b", "u", "a*b"], "b": ["1", "a", "b", "v", "a^2"], "h": ["1", "a", "h", "u", "v", "u*v"]}
    side = [
        {"state": "b", "monomial": "v", "value": 0.5},
        {"weights": {"a": 1, "h": 1}, "monomial": "u", "lo": 0.5, "hi": 0.6},
    ]
    return {"terms": terms, "side": side[: rng.integers(3)]}, law


def draw(seed):
    rng, home = np.random.default_rng(seed), np.zeros(3)
    initial, polynomial = rng.random() < 0.15, rng.random() < 0.2
    angle, direct = not polynomial and rng.random() < 0.7, []
    if polynomial:
        home += rng.choice([0, 300, 1e6])
        model, law = _polynomial(rng, home)
    else:
        model, law = _named_terms(rng, not initial)
    shape = rng.choice(["box", "box", "skew", "flat", "hexagon"])
    noise = (
        0.01
        * {
            "box": np.eye(3),
            "skew": np.triu(np.ones((3, 3))),
            "flat": np.ones((3, 1)),
            "hexagon": np.c_[np.eye(3), [1, 1, 0]],
        }[shape]
    )
    sensor = np.full(3, 1e-4 * (rng.random() < 0.25))
    policy = rng.choice(["halt", "relearn", "widen"] + ["tolerate"] * (not initial))
    if rng.random() < 0.2:
        model["window"] = 160
    if rng.random() < 0.1:
        model |= {"refinement": "pseudoinverse", "batch": 30}
    if not initial and rng.random() < 0.4:  # the terms leave out all but the inputs, and the bound covers the rest
        terms = {"a": ["1", "u", "u[+1]"], "b": ["1", "b", "sin(v[+1] + v[-1])"], "h": ["v + v[+1]", "1"]}
        direct = [{"step": 2, "terms": terms | {"h": terms["h"] + ["h"]}, "noise": {"radius": [1.6, 3.0, 2.0]}}]
    config = {
        "plant": {"states": STATES, "inputs": ["u", "v"], "angles": ["h"] * angle},
        "model": model,
        "noise": {"process": {"generators": noise.T.tolist()}}
        | ({"measurement": {"radius": sensor}} if sensor.any() else {}),
        "forecast": {
            "horizon": int(rng.integers(2, 5)),
            "inputs": {"radius": 1.0},
            "effort": rng.choice(["fast", "fast", "tight"]).item(),
        },
        "falsified": {"policy": str(policy), "outliers": int(policy == "tolerate")},
        "direct": direct,
        "region": [
            {
                "name": "out",
                "keep": "out",
                "lo": {"h": home[2] + 0.5, "a": home[0]},
                "hi": {"h": home[2] + 1.5},
                "budget": 0,
            },
            {"name": "in", "keep": "in", "lo": {"h": home[2] - 0.5}, "hi": {"h": home[2] + 4.0}, "budget": 0},
        ],
    }
    if initial:
        config["forecast"]["initial"] = {"center": home, "radius": 0.5}
    elif rng.random() < 0.3:
        config["forecast"]["rate"] = [0.7, 5.0]
    if rng.random() < 0.2:
        config["forecast"]["likely"] = 0.9
    named = {"initial": initial, "angle": angle, "sensor": sensor.any(), "direct": direct, "polynomial": polynomial}
    features = {name for name, on in (named | model | config["forecast"]).items() if on} | {
        shape,
        policy,
        config["forecast"]["effort"],
    }
    return Draw(config, law, noise, sensor, home, angle, features)


def _in_regions(plant, x):
    a, _, h = x - plant.home
    h = (h + 0.5) % TURN - 0.5 if plant.angle else h
    return {"out": a >= 0 and 0.5 <= h <= 1.5, "in": not -0.5 <= h <= 4.0}


def _near(plant, u, last):
    """The nearest input that keeps to the rate."""
    rate = np.array(plant.config["forecast"].get("rate", np.inf))
    return np.clip(u, last - rate, last + rate)


def _futures(plant, xs, us, sample, horizon, rng):
    """Trajectories that the forecast of this sample must hold."""
    for _ in range(2):
        states, inputs = list(xs), list(us)
        for step in range(horizon):
            given = [sample["u"], *(sample["plan"] or ()), *[None] * horizon][step]
            free = given is None or "initial" in plant.features
            inputs.append(_near(plant, rng.choice([-1.0, 1.0], 2), inputs[-1]) if free else np.array(given))
            states.append(plant.advance(states, inputs, rng))
        yield np.array(states[len(xs) :])


def faults_of(seed, length=260, shrink=0.0, reload=lambda monitor: monitor):
    """Drive a drawn plant through gaps, resets and restarts. Returns its faults, and how many boxes were checked."""
    plant, rng = draw(seed), np.random.default_rng(seed + 1000)
    monitor, horizon, faults, checked = monitor_of(plant.config), plant.config["forecast"]["horizon"], [], 0
    episode, xs, us = -1, [], []
    for k in range(length):
        if k == 0 or rng.random() < 0.03:
            episode, xs, us = episode + 1, [plant.home + rng.uniform(-0.5, 0.5, 3)] * PAST, [np.zeros(2)] * PAST
        u, chance = _near(plant, rng.uniform(-1, 1, 2), us[-1]), rng.random()
        x = xs[-1] + plant.sensor * rng.choice([-1.0, 1.0], 3)
        turns = np.array([0, 0, TURN * np.round(x[2] / TURN) * plant.angle])
        plan = [None if rng.random() < 0.2 else rng.uniform(-1, 1, 2).tolist() for _ in range(rng.integers(horizon))]
        sample = {"x": x - turns, "u": None if chance < 0.03 else u, "k": k, "episode": episode, "plan": None}
        if 0.03 < chance < 0.04:
            monitor = reload(monitor)
        if 0.04 < chance < 0.05:
            try:
                monitor.step(**sample | {"x": [np.nan] * 3})
                faults.append((k, "NaN was taken"))
            except MessageError:
                pass
        elif not 0.05 < chance < 0.06:
            forecast = monitor.step(**sample)
            faults += [(k, event) for event in forecast.events if event["kind"] in ALARMS]
            if k % 4 == 0 and "initial" not in plant.features:  # a plan that is not followed, on a copy of the sample
                kept = monitor._engine._checker._expected.copy()
                forecast = monitor.step(**(sample := sample | {"plan": plan}))
                monitor._engine._checker._expected[:] = kept
            if forecast.status == "ok":
                with np.errstate(invalid="ignore"):
                    inset = np.nan_to_num(shrink / 2 * (forecast.hi - forecast.lo), posinf=0)
                lo, hi, checked = forecast.lo + inset, forecast.hi - inset, checked + 1
                for future in _futures(plant, xs, us, sample, horizon, rng):
                    if not np.all((lo <= future - turns) & (future - turns <= hi)):
                        faults.append((k, "miss"))
                    for state, name in product(future, forecast.safety):
                        if forecast.safety[name]["safe"] and _in_regions(plant, state)[name]:
                            faults.append((k, f"{name} is not safe"))
        us = [*us[1:], u]
        xs = [*xs[1:], plant.advance(xs, us, rng)]
    return faults, checked


def guard_faults_of(seed, length=200, reload=lambda monitor: monitor):
    """Guard a drawn plant against random wishes. Returns its faults, and how many changed inputs were certified."""
    plant, rng = draw(seed), np.random.default_rng(seed + 2000)
    plant.config["forecast"].pop("initial", None)
    plant.features.discard("initial")
    plant.config["region"] = [{"name": "low", "keep": "in", "hi": {"a": (limit := plant.home[0] + 0.25)}, "budget": 0}]
    monitor, faults, changed, applied = monitor_of(plant.config), [], 0, None
    for k in range(length):
        if fresh := k % 50 == 0:
            xs, us = [plant.home + rng.uniform(-0.5, 0.2, 3)] * PAST, [np.zeros(2)] * PAST
        monitor = reload(monitor) if k == 150 else monitor
        x, wish = xs[-1] + plant.sensor * rng.choice([-1.0, 1.0], 3), rng.uniform(-1.2, 1.2, 2)
        turns = np.array([0, 0, TURN * np.round(x[2] / TURN) * plant.angle])
        forecast = monitor.guard(x - turns, wish, k=k, episode=k // 50, applied=applied)
        command, u = forecast.command, np.array(forecast.command["u"])
        faults += [(k, event) for event in forecast.events if event["kind"] in ALARMS]
        plan = np.array([u, *command["plan"]])
        rate = np.array(plant.config["forecast"].get("rate", np.inf))
        if np.abs(plan).max() > 1 or np.any(np.abs(np.diff(plan if fresh else [us[-1], *plan], axis=0)) > rate):
            faults.append((k, "an input is not allowed"))
        changed += command["certified"] and np.abs(wish).max() < 1 and command["changed"]
        for future in _futures(plant, xs, us, {"u": u, "plan": command["plan"]}, command["steps"], rng):
            if len(future) and future[:, 0].max() > limit:
                faults.append((k, "a certified plan is not safe"))
            if command["certified"] and not np.all((forecast.lo <= future - turns) & (future - turns <= forecast.hi)):
                faults.append((k, "miss"))
        applied = _near(plant, rng.uniform(-0.9, 0.9, 2), u if fresh else us[-1]) if rng.random() < 0.05 else None
        us = [*us[1:], u if applied is None else applied]
        xs = [*xs[1:], plant.advance(xs, us, rng)]
    return faults, changed
