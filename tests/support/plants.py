"""Small plants with known models, and checks on forecasts."""

from copy import deepcopy
from itertools import count, islice

import numpy as np

from streamreach import Monitor, load_config

A, B = np.array([[0.9, 0.1], [-0.2, 0.8]]), np.array([0.0, 0.5])
THETA = np.column_stack([A, B])
CART = {
    "plant": {"name": "cart", "states": ["p", "v"], "inputs": ["f"]},
    "model": {"basis": "linear"},
    "noise": {"process": {"radius": [0.01, 0.01]}},
    "forecast": {"horizon": 3, "inputs": {"lo": [-1], "hi": [1]}},
}
QUADRATIC = {"basis": "polynomial", "degree": 2}


def cart(**sections):
    """The cart's config, with tables merged in and anything else replaced."""
    config = deepcopy(CART)
    for key, value in sections.items():
        config[key] = config.get(key, {}) | value if isinstance(value, dict) else value
    if "monomials" in config["model"]:
        del config["model"]["basis"]
    return config


def scalar(radius=0.1, horizon=1, **sections):
    """x+ = a x + w."""
    base = {"plant": {"name": "scalar", "states": ["x"]}, "model": {"basis": "linear"}}
    return base | {"noise": {"process": {"radius": [radius]}}, "forecast": {"horizon": horizon}} | sections


def monitor_of(config):
    return Monitor(load_config(config))


def linear(x, u, k=0):
    return A @ x + B * u


def bent(x, u, k=0):
    return np.array([0.7 * x[0] + 0.2 * x[1] - 0.1 * x[0] * x[1] + 0.3 * u, 0.5 * x[1] - 0.3 * x[0] ** 2 + 0.4 * u])


def stream(seed=0, dynamics=linear, noise=lambda rng: rng.uniform(-0.01, 0.01, 2), episode_length=None):
    rng = np.random.default_rng(seed)
    for k in count():
        if k == 0 or (episode_length and k % episode_length == 0):
            x = rng.uniform(-1, 1, 2)
        u = rng.uniform(-1, 1)
        yield {"k": k, "x": x.tolist(), "u": [u], "episode": k // episode_length if episode_length else 0}
        x = dynamics(x, u, k) + noise(rng)


def samples(length, seed=0, **options):
    return list(islice(stream(seed, **options), length))


def run(config, rows):
    monitor = monitor_of(config)
    return monitor, [monitor.step(**row) for row in rows]


def misses(forecasts, rows):
    """The (k, step) of every true state outside a box that was forecast for it."""
    truth, found = {(row.get("episode"), row["k"]): row["x"] for row in rows}, []
    for forecast in forecasts:
        for step in range(1, 1 + (0 if forecast.lo is None else len(forecast.lo))):
            x = truth.get((forecast.episode, forecast.k + step))
            if x is not None and not np.all((forecast.lo[step - 1] <= x) & (x <= forecast.hi[step - 1])):
                found.append((forecast.k, step))
    return found


def width(forecast, step=-1):
    return forecast.hi[step] - forecast.lo[step]


def table(rows, names=("p", "v", "f")):
    lines = [",".join(map(repr, [row["episode"], row["k"], *row["x"], *row["u"]])) for row in rows]
    return "\n".join([",".join(["episode", "k", *names]), *lines, ""])


def glide(x, u):
    return np.array([x[0] + 0.1 * x[1], 0.98 * x[1] + 0.1 * u[0]])


SLED = cart(  # it glides, and needs some ten steps to brake before its walls
    noise={"process": {"radius": (SLIP := np.array([0.0005, 0.002])).tolist()}},
    forecast={"horizon": 20},
    region=[{"name": "track", "keep": "in", "lo": {"p": -1}, "hi": {"p": 1}, "budget": 0}],
)


def sled_samples(length=200):
    rng = np.random.default_rng(0)
    return samples(
        length, dynamics=lambda x, u, k: glide(x, [u]), noise=lambda _: SLIP * rng.uniform(-1, 1, 2), episode_length=20
    )


TILT_NOISE = np.array([1e-4, 2e-3])
POLE = {  # beyond 0.41 rad no input can hold it
    "plant": {"name": "pole", "states": ["tilt", "spin"], "inputs": ["torque"], "angles": ["tilt"]},
    "model": {"change": True, "terms": {"tilt": ["spin"], "spin": ["sin(tilt)", "torque"]}},
    "noise": {"process": {"radius": TILT_NOISE.tolist()}},
    "forecast": {"inputs": {"radius": 4}},
    "region": [{"name": "up", "keep": "in", "lo": {"tilt": -0.5}, "hi": {"tilt": 0.5}}],
    "guard": {"lasting": True},
}


def tip(x, u):
    return x + 0.025 * np.array([x[1], 10 * np.sin(x[0]) + u[0]])


def lessons(config, law, span, count=300):
    """Short runs from random states within the span, under random inputs."""
    rng, noise, most = np.random.default_rng(0), config["noise"]["process"], config["forecast"]["inputs"]
    for k in range(count):
        if k % 10 == 0:
            x = span * rng.uniform(-1, 1, len(span))
        u = most["radius"] * rng.uniform(-1, 1, len(config["plant"]["inputs"]))
        yield {"k": k, "episode": k // 10, "x": x.tolist(), "u": u.tolist()}
        x = law(x, u) + noise["radius"] * rng.uniform(-1, 1, len(span))


def taught(config, law, span):
    return run(config, lessons(config, law, span))[0]
