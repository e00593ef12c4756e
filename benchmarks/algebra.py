"""The exact algebra and the queries, beside the paper's baselines and other solvers."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np
import zonoopt
from scipy import sparse
from scipy.optimize import linprog

from benchmarks.common import FIVE_STATE, beside, figures, median, samples, table, timed, verdict
from streamreach import CPMZ, CPZ, Monitor, load_config, paper
from streamreach.paper.algorithms import monomials
from streamreach.paper.experiments import Setting


def _exact_step(setting: Setting, models: CPMZ) -> CPZ:
    joint = setting.initial.cartesian(setting.inputs.independent())
    return (
        models @ (monomials(joint, setting.basis.powers) if setting.basis.curved else joint)
        + setting.noise.independent()
    )


def first_step() -> Iterator[str]:
    rows = []
    for plant, noise, target, reported in (("lti", 0.005, 3, "3.75x"), ("polynomial", 0.7e-5, 20, "447x")):
        setting = Setting(plant, noise, convex=True)
        start, step = np.column_stack([setting.initial.center, setting.initial.generators]), setting.baseline_step()[1]
        times, base = beside(
            partial(_exact_step, setting, setting.models(refined=True)), [{}] * 1000, partial(step, start)
        )
        rows.append([plant, base, float(np.median(times)), verdict(float(np.median(times)) / base, target), reported])
    yield table(
        "The first exact step (µs)", ["Experiment", "Baseline method", "Exact", "Ratio", "The paper's ratio"], rows
    )


def intersection() -> Iterator[str]:
    """One step's box from the paper's running intersection in batches of 50, beside our whole tick."""
    stream, noise = samples(FIVE_STATE, 2000), CPZ(np.zeros(5), FIVE_STATE.noise)
    pairs = np.array([a["x"] + a["u"] + b["x"] for a, b in pairwise(stream) if a["episode"] == b["episode"]]).T
    config = FIVE_STATE.config()
    config["forecast"]["horizon"] = 1
    monitor, models, point, rows, curves = Monitor(load_config(config)), None, pairs[:6, 10], [], []
    for count in range(50, 401, 50):
        batch = paper.model_set(pairs[6:, count - 50 : count], pairs[:6, count - 50 : count], noise)
        models = models.intersection(batch) if models else batch
        ours = float(np.median(timed(monitor.step, stream[count - 50 : count])))
        if count in (50, 100, 200, 400):
            theirs = median(lambda bound_models=models: (bound_models @ point + noise).bounds(), 1)
            widths = [
                np.ptp((model_set @ point + noise).bounds(), axis=0).mean() / 0.01
                for model_set in (models, monitor.model_set)
            ]
            rows.append([count, len(models.ids), theirs, ours, *widths])
            curves.append((count, theirs, ours))
    counts, theirs, ours = zip(*curves, strict=True)
    figures["One step's box"] = (
        "samples",
        "µs",
        [("streamreach", counts, ours), ("the paper's intersection", counts, theirs)],
    )
    header = ["Samples", "Its factors", "Its box (µs)", "Our tick (µs)", "Its width / true", "Our width / true"]
    yield table("The paper's intersection as the stream grows", header, rows)


def support() -> Iterator[str]:
    rng, rows, settings = np.random.default_rng(0), [], zonoopt.OptSettings()
    settings.eps_prim = settings.eps_dual = 1e-9
    for factors, constraints in ((10, 3), (40, 12), (160, 48)):
        G, A, direction = rng.normal(size=(5, factors)), rng.normal(size=(constraints, factors)), rng.normal(size=5)
        b = A @ rng.uniform(-0.5, 0.5, factors)
        ours, theirs = (
            CPZ(np.zeros(5), G, A=A, b=b),
            zonoopt.ConZono(sparse.csc_matrix(G), np.zeros(5), sparse.csc_matrix(A), b),
        )
        highs = partial(linprog, -direction @ G, A_eq=A, b_eq=b, bounds=(-1, 1))
        calls = partial(ours.support, direction), partial(theirs.support, direction, settings=settings), highs
        rows.append(
            [
                factors,
                constraints,
                *(median(call, 20) for call in calls),
                f"{ours.support(direction) + highs().fun:.0e}",
            ]
        )
    header = [
        "Factors",
        "Constraints",
        "Ours, guaranteed",
        "ZonoOpt at 1e-9",
        "HiGHS through SciPy",
        "Ours minus HiGHS",
    ]
    yield table("One support query on a constrained zonotope (µs)", header, rows)
