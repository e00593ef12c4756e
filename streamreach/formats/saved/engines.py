"""An engine as the plain values of saved state, and back. docs/state.md describes them.

They say what is known of the plant. Only the `resume` part of a learner is about how it was worked out; without it a
learner goes on with the same model set, though not bit for bit as it would have. Restoring checks every value before a
kernel sees it, and raises ValueError, LookupError or TypeError for one that does not fit the design.
"""

from collections import Counter
from typing import Any

import numpy as np

from streamreach.guard import tuning
from streamreach.guard.stops.monitor import StopMonitor
from streamreach.learning import polytopes
from streamreach.learning.learner import Learner
from streamreach.learning.models import ModelSet
from streamreach.learning.policy import Generation
from streamreach.learning.problem import Problem
from streamreach.learning.store import Store, picked
from streamreach.likely.steps import SURPRISE, USUAL
from streamreach.likely.tracker import Outline, Tracker
from streamreach.monitor.engine import Engine
from streamreach.monitor.response_engine import ResponseEngine
from streamreach.monitor.sample import Sample, episode_of, integer
from streamreach.responses.weights import problem_of
from streamreach.sets.rounding import Floats

LASTING = ("samples", "transitions", "falsified")  # the counts that are saved
BOXED = ("origin", "nominal", "sizes", "row_sizes", "radius", "frames")  # These arrays of `Models` give its box.
Saved = dict[str, Any]


def whole(value: Any) -> int:
    if type(value) is not int or not 0 <= value < 1 << 62:
        raise ValueError(f"{value!r:.40} is no count")
    return value


def shaped(value: Any, shape: tuple[int, ...], finite: bool = True) -> Floats:
    array = np.array(value, dtype=np.float64, order="C")
    if array.shape != shape or (finite and not np.abs(array).max(initial=0) < 1e300):
        raise ValueError(f"an array of shape {array.shape} stands where a finite one of shape {shape} belongs")
    return array


def _counts(value: Any, shape: tuple[int, ...], least: int = 0, most: int = 1 << 60) -> Floats:
    array = shaped(value, shape)
    if not np.all((least <= array) & (array <= most)):
        raise ValueError("a count is out of range")
    return array


def meaning_of(problem: Problem) -> Saved:
    """Return what a learner's numbers are about."""
    basis = problem.basis
    return {
        "variables": [variable.named(basis.signals) for variable in basis.variables],
        "terms": [[basis.names[j] for j in columns] for columns in problem.columns],
        "carried": problem.carried.tolist(),
        "mix": problem.noise.mix.tolist(),
    }


def _saved_store(store: Store) -> tuple[Saved, Saved]:
    rows = [
        {"center": store.center[row, :size], "frame": store.frame(row), "box": store.row_box(row)}
        for row, size in enumerate(store.rows["size"].tolist())
    ]
    blocks, work = [], []
    for block, (count, sweep, cuts) in enumerate(store.tallies.tolist()):
        d, (normals, notes, sources) = int(store.rows["axes"][block]), picked(store.kept, store.entries(block))
        blocks.append(
            {"normals": normals[:, :d], "transitions": sources} | {key: notes[key] for key in ("lo", "hi", "face")}
        )
        arrays = {"slabs": store.slabs[block, : d + 2, :count], "corners": store.corners[block, : 2 * d, :d]}
        work.append(
            arrays | {"depths": notes["depth"], "stale": store.stale[block, : 2 * d], "sweep": sweep, "cuts": cuts}
        )
    return {"rows": rows, "polytopes": blocks}, {"polytopes": work, "triangles": store.triangles, "spans": store.spans}


def _saved_learner(learner: Learner) -> Saved:
    problem, store = learner.problem, learner.store
    meaning, work = _saved_store(store) if store is not None and problem.theta is None else ({}, {})
    return meaning_of(problem) | {
        "count": learner.count,
        "extra": learner.extra,
        "slop": learner.slop,
        "origin": learner.origin,
        "waiting": np.array(learner.waiting).reshape(-1, problem.width),
        **meaning,
        "resume": {"next_try": learner.next_try, "leverage": learner.leverage, **work},
    }


def _saved_tracker(tracker: Tracker) -> Saved:
    """Triangles are most of it, and those of the kind of forecast that is never asked for are all zero."""
    arrays, outline = tracker.arrays(), tracker.outline
    used = tracker.memory.predictors.moments.any(axis=(2, 3, 4))
    arrays["triangles"] = arrays["triangles"][used][
        ..., *np.triu_indices(outline.features, 0, arrays["triangles"].shape[-1])
    ]
    return {"level": outline.level, "shapes": [list(shape) for shape in outline.predictors], **arrays}


def _restored_tracker(usual: Outline, state: Saved) -> Tracker:
    """One that was saved for another horizon or level starts afresh. One without the model's dead times goes on so."""
    plain = Outline(usual.problem, usual.horizon, usual.level, usual.guided, delayed=False)
    fitting = (
        outline for outline in (usual, plain) if state["shapes"] == [list(shape) for shape in outline.predictors]
    )
    outline = next(fitting, None)
    if outline is None or state["level"] != usual.level:
        return Tracker(usual)
    tracker = Tracker(outline)
    arrays = tracker.arrays()
    triangles = arrays.pop("triangles")
    # Where the largest errors were not saved, they start at the most that counts, and fall from there.
    state = {"peaks": SURPRISE * shaped(state["errors"], arrays["errors"].shape)[:, :, USUAL]} | state
    for name, array in arrays.items():
        array[...] = shaped(state[name], array.shape)
    horizon, used = len(arrays["planned"]), arrays["moments"].any(axis=(2, 3, 4))
    _counts(arrays["clock"], (3,), most=horizon), _counts(arrays["planned"], (horizon,), most=horizon)
    upper, rows = np.triu_indices(outline.features, 0, triangles.shape[-1]), triangles[used]
    rows[..., *upper] = shaped(state["triangles"], rows[..., *upper].shape)
    triangles[used] = rows
    return tracker


def _saved_model_set(models: ModelSet) -> Saved:
    """Return the box around a model set, which is all that a guard's fallback needs of it."""
    arrays = {name: getattr(models.numbers, name) for name in BOXED}
    return meaning_of(models.problem) | arrays | {"fresh": models.fresh, "doubt": models.doubt}


def _restored_model_set(usual: Problem, state: Saved) -> ModelSet:
    problem = _problem_of(usual, state)
    learner, n, m = Learner(problem), problem.states, problem.size
    learner.store = problem.blank(np.zeros((n, m)), np.zeros((1 if problem.alike else n, m, m)))
    learner.store.box[:] = 0
    blank = learner.models
    assert blank is not None
    numbers = blank.numbers._replace(
        **{name: shaped(state[name], getattr(blank.numbers, name).shape) for name in BOXED}
    )
    fresh, doubt = (np.abs(shaped(state[key], getattr(blank, key).shape)) for key in ("fresh", "doubt"))
    return ModelSet(problem, blank.noise, fresh, numbers, doubt)


def _saved_responses(engine: ResponseEngine) -> Saved:
    responses, taken = engine.responses, engine.taken
    models = [
        {key: getattr(model, key) for key in ("rows", "scale", "unbroken", "missing", "clock")}
        | {key: (learner := getattr(model.weights, key)) and _saved_learner(learner) for key in ("learner", "trusted")}
        for model in responses.models
    ]
    return {
        "taken": taken and {"z": taken.z, "k": taken.k, "episode": taken.episode, "t": taken.t},
        "inputs": {key: getattr(responses.inputs, key) for key in ("values", "before", "doubts")}
        | {"extent": responses.inputs.widest},
        "calm": responses.calm,
        "patience": responses.patience,
        "models": models,
    }


def _restore_responses(engine: ResponseEngine, state: Saved) -> None:
    responses, inputs = engine.responses, engine.responses.inputs
    responses.halted = engine.journal.halt is not None
    engine.taken = state["taken"] and _restored_sample(state["taken"], engine.history.rows.shape[1])
    for key in ("values", "extent", "before"):
        setattr(inputs, key, shaped(state["inputs"][key], getattr(inputs, key).shape, finite=key == "extent"))
    doubts = state["inputs"]["doubts"]
    inputs.doubts = _counts(doubts, (max(len(doubts), 1), inputs.doubts.shape[1]), most=10**300)
    _counts(inputs.doubts[:, 0], (len(doubts),))
    responses.restart_sizes()
    for at, (model, given) in enumerate(zip(responses.models, state["models"], strict=True)):
        responses.calm[at], responses.patience[at] = whole(state["calm"][at]), max(whole(state["patience"][at]), 1)
        model.rows[:] = shaped(given["rows"], model.rows.shape, finite=False)
        model.scale = float(_counts([given["scale"]], (1,), 1, 10**300)[0])
        model.unbroken, model.missing = min(whole(given["unbroken"]), len(model.rows)), whole(given["missing"])
        model.clock, size = whole(given["clock"]), model.spec.filters.size
        if size:
            model.weights.trusted = given["trusted"] and _restored_learner(problem_of(size), given["trusted"])
            model.weights.resume(_restored_learner(problem_of(size), given["learner"]))


def _restored_sample(state: Saved, signals: int) -> Sample:
    z = None if state["z"] is None else shaped(state["z"], (signals,), finite=False)
    t = None if state["t"] is None else float(state["t"])
    return Sample(z, integer("k", state["k"]), episode_of(state["episode"]), t)


def _saved_stops(stops: StopMonitor) -> Saved:
    stretches = {axis.motion.name.lower(): factor for axis, factor in zip(stops.axes, stops.stretches, strict=True)}
    return {"stretches": stretches, "alarms": stops.alarms}


def _restore_stops(stops: StopMonitor, state: Saved) -> None:
    stretches = shaped([state["stretches"].get(axis.motion.name.lower(), 1) for axis in stops.axes], (len(stops.axes),))
    stops.set_stretches(stretches.clip(1, tuning.LONGEST_STRETCH).tolist())
    stops.alarms = whole(state["alarms"])


def saved(engine: Engine) -> Saved:
    head, history, supervisor = engine.head, engine.history, engine.supervisor
    return {
        "turns": supervisor.turns,
        "generations": [
            {
                "birth": birth,
                "models": [[learner and _saved_learner(learner) for learner in model] for model in learners],
            }
            for birth, learners in supervisor.generations
        ],
        "halt": engine.journal.halt,
        "counts": {kind: count for kind, count in sorted(engine.counts.items()) if kind in LASTING},
        "head": head
        and {"z": head.z, "k": head.k, "episode": head.episode, "t": head.t, "late": engine.sequencer.late},
        "history": history.rows[len(history.rows) - history.length :],
        "origins": list(engine.episodes.origins.items()),
        "likely": engine.tracker and _saved_tracker(engine.tracker),
        "alarms": engine.journal.alarms,
        "ranges": engine.extent.ranges,
        **({"responses": _saved_responses(engine)} if isinstance(engine, ResponseEngine) else {}),
        **({"stops": _saved_stops(engine.stops)} if engine.stops else {}),
        "usable": [_saved_model_set(models) for models in engine.memory.usable] if engine.design.regions else [],
    }


def _restore_polytope(problem: Problem, store: Store, block: int, given: Saved, work: Saved | None) -> None:
    """If fewer facets are allowed now than were saved, the deepest are kept."""
    d, count = int(store.rows["axes"][block]), len(given["lo"])
    depths = shaped(work["depths"], (count,), finite=False) if work else np.zeros(count)
    chosen = np.sort(np.argsort(-depths, kind="stable")[: problem.capacity])
    store.tallies[block] = len(chosen), whole(work["sweep"]) if work else 0, whole(work["cuts"]) if work else count
    normals, notes, sources = picked(store.kept, store.entries(block))
    normals[:, :d] = shaped(given["normals"], (count, d))[chosen]
    sources[:] = shaped(given["transitions"], (count, problem.width), finite=False)[chosen]
    notes["lo"], notes["hi"] = (shaped(given[key], (count,), finite=False)[chosen] for key in ("lo", "hi"))
    notes["face"] = _counts(given["face"], (count,), -1, len(problem.noise.normals) - 1)[chosen]
    notes["block"], notes["depth"] = block, depths[chosen]
    if work:
        store.slabs[block, : d + 2, : len(chosen)] = shaped(work["slabs"], (d + 2, count), finite=False)[:, chosen]
        store.corners[block, : 2 * d, :d] = shaped(work["corners"], (2 * d, d))
        store.stale[block, : 2 * d] = _counts(work["stale"], (2 * d,))


def _restored_store(problem: Problem, state: Saved, work: Saved | None) -> Store:
    n, m = problem.states, problem.size
    store = problem.blank(np.zeros((n, m)), np.zeros((1 if problem.alike else n, m, m)))
    for row, (size, given) in enumerate(zip(store.rows["size"].tolist(), state["rows"], strict=True)):
        store.center[row, :size], frame = shaped(given["center"], (size,)), shaped(given["frame"], (size, size))
        if problem.alike and row and (frame != store.frame(0)).any():
            raise ValueError("rows with the same terms have different frames")
        store.frame(row)[:], store.row_box(row)[:] = frame, shaped(given["box"], (2, size))
    if np.any(store.box[:, 0] > store.box[:, 1]):
        raise ValueError("a box is empty")
    works = work["polytopes"] if work else [None] * len(store.box)
    for block, given, saved_work in zip(range(len(store.box)), state["polytopes"], works, strict=True):
        _restore_polytope(problem, store, block, given, saved_work)
    if work:
        store.triangles[:] = shaped(work["triangles"], store.triangles.shape)
        store.spans[:] = shaped(work.get("spans", store.spans), store.spans.shape)
        return store
    polytopes.rewhiten(store, np.empty(store.slabs.shape[1]))
    for row, size in enumerate(store.rows["size"][: len(store.frames)]):  # a frame whitens the regressors
        store.triangles[row, :size, :size] = np.linalg.qr(np.linalg.inv(store.frame(row)).T, mode="r")
    return store


def _problem_of(usual: Problem, state: Saved) -> Problem:
    meaning = {key: state[key] for key in meaning_of(usual)}
    problem = usual if meaning == meaning_of(usual) else usual.with_dense_rows
    if meaning != meaning_of(problem):
        raise ValueError("its terms are not those of its settings")
    return problem


def _restored_learner(usual: Problem, state: Saved) -> Learner:
    problem = _problem_of(usual, state)
    learner, work, n = Learner(problem), state.get("resume"), problem.states
    extra, slop = (np.abs(shaped(state[key], (n,))) for key in ("extra", "slop"))
    origin = shaped(state["origin"], (len(problem.basis.variables),))
    if np.any(origin[~problem.movable]) or (problem.theta is not None and origin.any()):
        raise ValueError("it measures a signal from an origin that its terms do not allow")
    learner.assume(extra, origin, slop)
    learner.count = whole(state["count"])
    learner.waiting = list(shaped(state["waiting"], (len(state["waiting"]), problem.width)))
    if work:
        learner.next_try, learner.leverage = whole(work["next_try"]), float(work["leverage"])
    if "rows" in state and problem.theta is None:
        learner.store = store = _restored_store(problem, state, work)
        if not work and learner.settle(store, 1000 * problem.budget):
            raise ValueError("its inequalities contradict each other")
    return learner


def _restored_generation(engine: Engine, state: Saved) -> Generation:
    learners = [
        [None if saved is None else _restored_learner(problem, saved) for saved in model]
        for problem, model in zip(engine.design.problems, state["models"], strict=True)
    ]
    if any(len(model) != engine.design.policy.outliers + 1 for model in learners):
        raise ValueError("it has the wrong number of learners")
    if engine.journal.halt is None and not all(map(any, learners)):
        raise ValueError("it has neither a model set nor a reason for having none")
    return Generation(whole(state["birth"]), learners)


def restore(engine: Engine, state: Saved) -> None:
    """Restore saved state into a new engine."""
    journal, supervisor, signals = engine.journal, engine.supervisor, engine.history.rows.shape[1]
    journal.halt = None if state["halt"] is None else str(state["halt"]) or "it was saved as falsified"
    journal.counts = Counter({str(kind): whole(count) for kind, count in dict(state["counts"]).items()})
    supervisor.halted = journal.halt is not None
    supervisor.turns = [whole(turn) for turn, _ in zip(state["turns"], supervisor.turns, strict=True)]
    if not 1 <= len(state["generations"]) <= 2:
        raise ValueError("it has no generation of learners, or too many")
    supervisor.generations = [_restored_generation(engine, generation) for generation in state["generations"]]
    engine.extent.follow([generation.birth for generation in supervisor.generations])
    engine.extent.ranges[:] = shaped(
        state.get("ranges", engine.extent.ranges), engine.extent.ranges.shape, finite=False
    )
    head = state["head"]
    if head:
        engine.sequencer.head = _restored_sample(head, signals)
        engine.sequencer.late = bool(head["late"])
    for z in shaped(state["history"], (len(state["history"]), signals), finite=False):
        engine.history.append(z)
    engine.episodes.origins = {
        episode_of(episode): k if k is None else integer("k", k) for episode, k in state["origins"]
    }
    journal.alarms = whole(state.get("alarms", journal.counts["falsified"]))
    engine.memory.usable = [
        _restored_model_set(engine.design.problems[0], models) for models in state.get("usable", [])
    ]
    engine.memory.latest = supervisor.model_sets()
    if isinstance(engine, ResponseEngine):
        _restore_responses(engine, state["responses"])
    if engine.stops and "stops" in state:
        _restore_stops(engine.stops, state["stops"])
    if engine.tracker and state.get("likely"):
        engine.tracker = _restored_tracker(engine.tracker.outline, state["likely"])
