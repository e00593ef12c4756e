"""Saved state of version 1, brought to the present form. It held the work arrays of learners with dense rows."""

import numpy as np

from streamreach.formats.saved.engines import Saved, meaning_of, shaped, whole
from streamreach.learning.policy import FalsifiedPolicy
from streamreach.learning.problem import Problem
from streamreach.monitor.design import Design

LO, HI, DEPTH, FACE, TRANSITION = range(5)  # places in a record, after its coefficients


def _store(problem: Problem, old: Saved, triangle: np.ndarray) -> tuple[Saved, Saved]:
    (n, m), (blocks, d) = problem.term_mask.shape, problem.blocks
    frames, box = shaped(old["frames"], (1 if problem.alike else n, m, m)), shaped(old["box"], (blocks, 2, d))
    boxes = box.reshape(2, n, m) if blocks == 1 else box.transpose(1, 0, 2)
    rows = [{"center": old["center"][i], "frame": frames[i % len(frames)], "box": boxes[:, i]} for i in range(n)]
    polytopes, work = [], []
    for block, count in enumerate(shaped(old["counts"], (blocks,)).astype(np.int64).tolist()):
        normals, rest = np.split(np.asarray(old["records"], float)[block, :count], [d], axis=1)
        bounds = {"lo": rest[:, LO], "hi": rest[:, HI], "face": rest[:, FACE]}
        polytopes.append({"normals": normals, "transitions": rest[:, TRANSITION:], **bounds})
        sweep, cuts = map(int, old["progress"][block])
        arrays = {"slabs": np.asarray(old["slabs"], float)[block, :, :count], "corners": old["corners"][block]}
        work.append(arrays | {"depths": rest[:, DEPTH], "stale": old["stale"][block], "sweep": sweep, "cuts": cuts})
    return {"rows": rows, "polytopes": polytopes}, {
        "polytopes": work,
        "triangles": np.tile(triangle, (len(frames), 1, 1)),
    }


def _learner(usual: Problem, old: Saved | None) -> Saved:
    """Migrate a learner; without `old`, make one that has learnt nothing.

    One that has a model set or wider bounds keeps its dense rows.
    """
    old = old or {"count": 0, "extra": np.zeros(usual.states), "waiting": np.zeros((0, usual.width))}
    problem = usual.with_dense_rows if "store" in old or np.any(old["extra"]) else usual
    meaning, work = (
        _store(problem, old["store"], old["triangle"]) if "store" in old and usual.theta is None else ({}, {})
    )
    return meaning_of(problem) | {
        **{key: old[key] for key in ("count", "extra", "waiting")},
        "slop": np.zeros(problem.states),
        "origin": np.zeros(len(problem.basis.variables)),
        **meaning,
        "resume": {"next_try": old.get("next_try", 0), "leverage": old.get("leverage", 0.0), **work},
    }


def _lanes(problem: Problem, policy: FalsifiedPolicy, stage: Saved, clock: int, allowed: float) -> list[Saved | None]:
    """A direct model had a clock of its own. This is its oldest generation that spans at most `allowed` steps."""
    count = whole(stage["count"])
    pace = max(clock - problem.step + 1, 0) / max(count, 1)  # steps for each of its transitions
    for birth, learners in zip(stage["births"], stage["generations"], strict=True):
        if (count - whole(birth)) * pace <= allowed + 0.5:
            return [None if saved is None else _learner(problem, saved) for saved in learners]
    return [_learner(problem, None) for _ in range(policy.outliers + 1)]


def migrated(old: Saved, design: Design) -> Saved:
    (first, *directs), policy, generations = old["stages"], design.policy, list[Saved]()
    clock = whole(first["count"])
    for birth, learners in zip(first["births"], first["generations"], strict=True):
        # In the generation in use, a direct model may stay for the rest of its window, unless there are restarts.
        in_use = not generations and policy.action in ("halt", "tolerate")
        allowed = policy.window if policy.window and in_use else clock - whole(birth)
        models = [[None if saved is None else _learner(design.problems[0], saved) for saved in learners]]
        models += [
            _lanes(p, policy, stage, clock, allowed) for p, stage in zip(design.problems[1:], directs, strict=True)
        ]
        generations.append({"birth": birth, "models": models})
    kept = {key: old[key] for key in ("halt", "counts", "head", "origins")}
    return kept | {
        "turns": [stage["count"] for stage in old["stages"]],
        "generations": generations,
        "history": old["chain"],
    }
