"""Write run.csv: twenty noisy runs of a Van der Pol oscillator, for the guide to long nonlinear forecasts."""

import numpy as np

STEP, NOISE = 0.05, 1e-4

rng, rows = np.random.default_rng(0), []
for episode in range(20):
    x = rng.uniform([1.25, 2.35], [1.55, 2.45])
    for k in range(141):
        rows.append([episode, k, *x])
        x = x + STEP * np.array([x[1], (1 - x[0] ** 2) * x[1] - x[0]]) + rng.uniform(-NOISE, NOISE, 2)
np.savetxt("run.csv", rows, "%.12g", ",", header="episode,k,x1,x2", comments="")
print(f"wrote {len(rows)} rows to run.csv")
