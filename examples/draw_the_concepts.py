"""Draw a model set, a forecast and a nonconvex set, into concepts.png."""

import numpy as np
from matplotlib.figure import Figure

from streamreach import CPZ, Monitor, load_config, plot_set

figure, rng = Figure(figsize=(13, 4), layout="constrained"), np.random.default_rng(3)
left, middle, right = figure.subplots(1, 3)
config = {
    "plant": {"states": ["level"], "inputs": ["pump"]},
    "model": {"basis": "linear"},
    "noise": {"process": {"radius": 0.05}},
    "forecast": {"horizon": 8, "inputs": {"lo": 0, "hi": 1}},
}
monitor, level = Monitor(load_config(config)), 0.5
for k, pump in enumerate(rng.uniform(0, 1, 61)):
    monitor.step([level], [pump])
    level = 0.8 * level + 0.3 * pump + rng.uniform(-0.05, 0.05)
    if k in (4, 12, 60):
        plot_set(monitor.model_set.entries, ax=left, color=f"C{(4, 12, 60).index(k)}", label=f"{k} transitions")
left.plot(0.8, 0.3, "k+", markersize=10, label="the true model")
left.set(title="1. The model set shrinks", xlabel="a", ylabel="b")

for plan, color, label in (([[1.0]], "C0", "any later inputs"), ([[1.0]] * 3 + [[0.0]] * 5, "C1", "under a plan")):
    forecast = monitor.predict([0.5], plan)
    middle.fill_between(
        range(9), [0.5, *forecast.lo[:, 0]], [0.5, *forecast.hi[:, 0]], color=color, alpha=0.4, label=label
    )
middle.axhspan(1.35, 1.7, color="C3", alpha=0.2, label="a region to keep out of")
middle.set(title="2. A forecast bounds the state", xlabel="steps ahead", ylabel="level", ylim=(-0.2, 1.7))

rover = {
    "plant": {"states": ["east", "north"], "inputs": ["speed", "heading"]},
    "model": {"monomials": ["speed*cos(heading)", "speed*sin(heading)"], "theta": np.eye(2)},
    "noise": {"process": {"radius": 0.01}},
    "forecast": {"horizon": 1, "inputs": {"lo": [0.95, -0.8], "hi": [1.0, 0.8]}},
}
forecast = Monitor(load_config(rover)).step([0, 0])
plot_set(CPZ.box(forecast.lo[0], forecast.hi[0]), ax=right, color="C7", facecolor="none", label="the box")
plot_set(forecast.sets[0], ax=right, label="the set")
right.plot(0, 0, "ko", label="a rover, heading unknown")
right.set(title="3. Sets may be nonconvex", xlabel="east", ylabel="north")

for ax, place in zip(figure.axes, ("upper right", "lower left", "upper left"), strict=True):
    ax.legend(frameon=False, loc=place)
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig("concepts.png", dpi=100)
print("wrote concepts.png")
