"""Learn a tank from its samples, and see where its level can be ten steps ahead."""

import numpy as np

from streamreach import Monitor, load_config

config = {
    "plant": {"states": ["level"], "inputs": ["pump"]},
    "model": {"monomials": ["level", "sqrt(level)", "pump"]},
    "noise": {"process": {"radius": 0.002}},
    "forecast": {"horizon": 10, "inputs": {"lo": 0.2, "hi": 1}},
    "region": [{"name": "overflow", "keep": "out", "lo": {"level": 2}}],
}
monitor, rng, level = Monitor(load_config(config)), np.random.default_rng(0), 0.3
for pump in rng.uniform(0.2, 1, 300):
    forecast = monitor.step([level], [pump])
    level += 0.1 * pump - 0.06 * np.sqrt(level) + rng.uniform(-0.002, 0.002)

print(f"ten steps ahead the level is between {forecast.lo[-1, 0]:.2f} and {forecast.hi[-1, 0]:.2f}")
print("it cannot overflow" if forecast.safety["overflow"]["safe"] else "it may overflow")
