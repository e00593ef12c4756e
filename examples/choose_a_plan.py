"""A planner of your own: try plans with `predict`, and keep the boldest that is proved safe."""

import numpy as np
from streamreach_simulators import ROVER

from streamreach import Monitor, load_config

monitor = Monitor(load_config(ROVER.guarded_config()))
for _, sample in zip(range(300), ROVER.samples(), strict=False):
    monitor.step(**sample)

facing_the_rock = [1.0, 0.0, 0.0, 0.5]
for push in np.linspace(2, -2, 9):
    forecast = monitor.predict(facing_the_rock, [[push, 0.0]] * ROVER.horizon)
    if all(region["safe"] for region in forecast.safety.values()):
        print(f"a push of {push} is safe")
        break
