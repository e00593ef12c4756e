"""The paper's five experiments, with our default refinement beside them."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice, pairwise
from typing import Any

import numpy as np
from shapely import Polygon

from streamreach import paper
from streamreach.formats.configs.loading import load_config
from streamreach.monitor.monitor import Monitor
from streamreach.monitor.problems import basis_of
from streamreach.monitor.sample import Sample
from streamreach.monitor.sections import SetSpec
from streamreach.monitor.warmup import warm_up
from streamreach.paper import baselines
from streamreach.sets.cpmz import CPMZ
from streamreach.sets.cpz import CPZ
from streamreach.sets.rounding import Floats
from streamreach.simulation import find_plant, trajectories
from streamreach.view.outline import outline

TERMS = 400  # the budget of the paper's algorithms and of the baselines
TRUE, OFFLINE, REFINED, DEFAULT = "true model", "paper, first batch", "paper, refined", "streamreach, tight effort"


@dataclass
class Method:
    name: str
    sets: list[CPZ]
    seconds: float
    models: CPMZ | None = None
    states: Counter[bool | None] = field(default_factory=Counter)  # simulated states: inside, outside, undecided
    holds_model: bool | None = None
    widths: tuple[float, ...] = ()  # of the first and the last set, as means over the states
    area: float = 0.0  # of the last set's outline in x1 and x2


@dataclass
class Experiment:
    name: str
    title: str
    methods: list[Method]
    states: Floats  # (steps, trajectories, n)
    planes: list[tuple[int, int]]


def _array(zonotope: CPZ) -> Floats:
    return np.column_stack([zonotope.center, zonotope.generators])


class Setting:
    """A plant with one level of noise, one initial set, and two equal batches of data."""

    def __init__(self, plant: str, noise: float, convex: bool, seed: int = 1) -> None:
        linear, found = plant == "lti", find_plant(plant)
        self.plant = replace(found, noise=np.full_like(found.noise, noise))
        self.steps, length, count = (5, 11, 200) if linear else (3, 8, 140)
        self._spec = {"center": found.start[0], "radius": found.start[1]} if convex else found.nonconvex
        config = load_config(self.plant.config())
        self.basis, n = basis_of(config), len(found.noise)
        self.initial = SetSpec.model_validate(self._spec).build(config.plant.states, "initial")
        self.noise, self.inputs = CPZ(np.zeros(n), self.plant.noise), CPZ(found.inputs[0], np.diag(found.inputs[1]))
        self._samples = list(islice(self.plant.samples(seed, length), count // (length - 1) * length))
        pairs = [(a["x"], a["u"], b["x"]) for a, b in pairwise(self._samples) if a["episode"] == b["episode"]]
        self.whole, self.first, self.second = (
            paper.Data(*(np.array(column).T for column in zip(*part, strict=True)))
            for part in (pairs, pairs[: count // 2], pairs[count // 2 :])
        )
        probes = np.random.default_rng(0).normal(size=(4 * len(self.basis), len(self.basis.variables)))
        nexts = np.array([found.dynamics(z[:n], z[n:]) for z in probes])
        fitted = np.linalg.lstsq(self.basis(probes), nexts, rcond=None)[0]
        self.theta, self._linear = fitted.T.round(10), linear

    def columns(self, data: paper.Data) -> tuple[Floats, Floats]:
        return np.asarray(data.successors), self.basis(np.vstack([data.states, data.inputs]).T).T

    def models(self, refined: bool) -> CPMZ:
        first, second = (paper.model_set(*self.columns(data), self.noise) for data in (self.first, self.second))
        return first.intersection(second) if refined else first

    def true_model(self) -> Method:
        return _timed(
            TRUE,
            lambda: paper.model_based_polynomial(
                self.theta, self.basis.powers, self.initial, self.noise, self.inputs, self.steps
            )[1:],
        )

    def data_driven(self, refined: bool) -> Method:
        online = [self.second if refined else None, *[None] * (self.steps - 1)]
        sets: tuple[Any, ...] = (self.initial, self.noise, self.inputs, None, TERMS)

        def run() -> list[CPZ]:
            if self._linear:
                return paper.data_driven_lti(self.first, online, *sets)[1:]
            return paper.data_driven_polynomial(self.first, online, self.basis.powers, *sets)[1:]

        return replace(_timed(REFINED if refined else OFFLINE, run), models=self.models(refined))

    def baseline_step(self, known: bool = False) -> tuple[Floats, Callable[[Floats], Floats]]:
        noise, inputs = _array(self.noise), _array(self.inputs)
        models = self.theta[None] if known else baselines.matrix_zonotope(*self.columns(self.whole), noise)
        if self._linear:
            return models, lambda state: baselines.linear_step(models, state, inputs, noise)
        return models, lambda state: baselines.interval_step(models, self.basis.powers, state, inputs, noise)

    def baseline(self, known: bool = False) -> Method:
        def run() -> list[CPZ]:
            step, states = self.baseline_step(known)[1], [_array(self.initial.enclosing_zonotope())]
            for _ in range(self.steps):
                states.append(baselines.girard(step(states[-1]), TERMS))
            return [CPZ(state[:, 0], state[:, 1:]) for state in states[1:]]

        name = "matrix zonotope, all data" if self._linear else f"intervals, {TRUE if known else 'all data'}"
        return _timed(name, run)

    def default(self) -> Method:
        config = self.plant.config()
        config["forecast"] |= {"horizon": self.steps, "initial": self._spec, "effort": "tight"}
        monitors, forecasts = [], []

        def run() -> list[CPZ]:
            monitor = Monitor(load_config(config))
            monitors.append(monitor)
            for sample in self._samples:
                monitor._engine.observe(Sample(np.array(sample["x"] + sample["u"]), sample["k"], sample["episode"]))
            forecasts.append(monitor.step(self.initial.center, k=0, episode="new"))
            return list(forecasts[-1].sets or ())

        method = _timed(DEFAULT, run)
        widths = np.ptp(np.array([forecasts[-1].lo, forecasts[-1].hi]), axis=0).mean(axis=1)[[0, -1]]
        return replace(method, models=monitors[-1].model_set, widths=tuple(widths))

    def judge(self, name: str, title: str, methods: list[Method], count: int) -> Experiment:
        states = trajectories(self.plant, self.initial, self.steps, count)
        for method in methods:
            method.widths = method.widths or tuple(
                float(np.ptp(method.sets[j].bounds(budget=60), axis=0).mean()) for j in (0, -1)
            )
            method.area = sum(Polygon(rings[0], rings[1:]).area for rings in outline(method.sets[-1][:2], 200))
            method.holds_model = method.models.contains(self.theta) if method.models else None
            method.states.update(
                region.contains(x, 400) for region, cloud in zip(method.sets, states, strict=True) for x in cloud
            )
        return Experiment(name, title, methods, states, [(0, 1), (2, 3), (3, 4)] if self._linear else [(0, 1)])


def _timed(name: str, run: Callable[[], list[CPZ]]) -> Method:
    began = time.perf_counter()
    return Method(name, run(), time.perf_counter() - began)


def experiments(share: float = 1.0) -> Iterator[Experiment]:
    """`share` scales the number of simulated trajectories: 500 where the model is known, and 100 elsewhere."""
    warm_up()  # so that loading kernels is not timed
    many, few = max(round(500 * share), 1), max(round(100 * share), 1)
    s = Setting("lti", 0.005, convex=False)
    yield s.judge(
        "lti-nonconvex",
        "LTI plant, nonconvex initial set",
        [s.data_driven(False), s.data_driven(True), s.default(), s.true_model()],
        few,
    )
    s = Setting("lti", 0.005, convex=True)
    yield s.judge(
        "lti-convex",
        "LTI plant, against the matrix-zonotope method",
        [s.baseline(), s.data_driven(True), s.default(), s.true_model()],
        few,
    )
    for convex, shape in ((True, "convex"), (False, "nonconvex")):
        s = Setting("polynomial", 0.7e-4, convex)
        yield s.judge(
            f"model-based-{shape}",
            f"Polynomial plant, known model, {shape} initial set",
            [s.baseline(known=True), s.true_model()],
            many,
        )
    s = Setting("polynomial", 0.7e-5, convex=True)
    yield s.judge(
        "small-noise",
        "Polynomial plant, small noise, against the interval method",
        [s.baseline(), s.data_driven(True), s.default(), s.true_model()],
        few,
    )
    s = Setting("polynomial", 7e-3, convex=False)
    yield s.judge(
        "large-noise",
        "Polynomial plant, large noise, before and after refinement",
        [s.data_driven(False), s.data_driven(True), s.default(), s.true_model()],
        few,
    )


def table(results: list[Experiment]) -> str:
    rows = [
        [
            "Experiment",
            "Method",
            "First width",
            "Last width",
            "Last area",
            "ms",
            "States in / unknown / out",
            "Model in",
        ],
        ["---", "---", *["--:"] * 5, "---"],
    ]
    for experiment in results:
        for method in experiment.methods:
            sizes = [f"{size:.4g}" for size in (*method.widths, method.area)]
            states = " / ".join(str(method.states[verdict]) for verdict in (True, None, False))
            holds = {True: "yes", False: "no", None: "unknown"}[method.holds_model] if method.models else ""
            rows.append([experiment.name, method.name, *sizes, f"{1e3 * method.seconds:.1f}", states, holds])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)
