"""A random policy on Gymnasium's pendulum, without the guard and with it. Needs the "gym" extra.

python examples/gymnasium_pendulum.py [STEPS]
"""

import sys

import gymnasium
import numpy as np

from streamreach import Monitor, load_config
from streamreach.gym import GuardWrapper

LIMIT = 0.3  # radians from upright; beyond 0.41 the motor is too weak to come back
CONFIG = {
    "plant": {"states": ["tilt", "speed"], "inputs": ["torque"]},
    "model": {"change": True, "monomials": ["speed", "sin(tilt)", "torque"]},
    "noise": {"process": {"radius": 1e-6}},  # its observations are rounded to single precision
    "forecast": {"horizon": 20, "inputs": {"radius": 2}},
    "region": [{"name": "upright", "keep": "in", "lo": {"tilt": -LIMIT}, "hi": {"tilt": LIMIT}, "budget": 0}],
    "guard": {"lasting": True},
}


def state(observation: np.ndarray) -> list[float]:
    cosine, sine, speed = observation.astype(float)
    return [np.arctan2(sine, cosine), speed]


def violations(env: gymnasium.Env, steps: int) -> int:
    count, ended = 0, True
    env.action_space.seed(0)
    for step in range(steps):
        if ended:
            env.reset(seed=step, options={"x_init": 0.05, "y_init": 0.05})
        observation, _, _, ended, _ = env.step(env.action_space.sample())
        if abs(state(observation)[0]) > LIMIT:
            count, ended = count + 1, True
    return count


steps = int(sys.argv[1]) if sys.argv[1:] else 1000
guarded = GuardWrapper(gymnasium.make("Pendulum-v1"), Monitor(load_config(CONFIG)), state)
print(f"unguarded: {violations(gymnasium.make('Pendulum-v1'), steps)} violations in {steps} steps")
print(f"guarded: {violations(guarded, steps)} violations in {steps} steps")
