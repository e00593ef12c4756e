"""The demo with a guard: a reckless driver crashes alone, and then drives again behind the guard."""

import asyncio
from collections import deque
from collections.abc import Iterator
from itertools import count, islice
from pathlib import Path
from typing import Any

import numpy as np

from streamreach.commands.driving import Move, Tally, drive, guarded_config, has_scanner, remote_guard
from streamreach.sets.rounding import Floats

from . import animation, scenes
from .base import KEPT, Demo, Show


class GuardDemo(Demo):
    usual_steps = 300

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._alone = until_violation(self.plant, min(self.steps, KEPT), self.seed)
        self._tally, self._moves = Tally(), deque[Move](maxlen=KEPT)

    def settings(self) -> dict[str, Any]:
        return dict(self.plant.guarded_config())

    async def perform(self, show: Show) -> None:
        """The runtime watches any learning runs, and then the driver alone. Then it guards."""
        plant = self.plant
        runs = plant.learning_samples(self.seed) if getattr(plant, "learning_runs", 0) else []
        crash = [{"k": k, "x": move.x.tolist(), "u": move.u.tolist()} for k, move in enumerate(self._alone, len(runs))]
        if self.board is not None and has_scanner(plant):
            self.board.scan = self._scan  # The runtime gets scans only with wishes, and the first run has none.
        if runs:  # They are sent flat out, as there is little to see.
            self.say("the runtime learns from a few runs with random inputs.")
            await self.play(runs, len(runs), 0, show)
        self.say(
            f"first a reckless controller drives the simulated {plant.name} with NO GUARD. The runtime only watches."
        )
        await self.play(crash, len(runs) + len(crash), self.rate, show)
        last, k = self._alone[-1], len(runs) + len(crash)
        outcome = f"violated {last.violated!r} after {len(crash)} steps" if last.violated else "violated nothing"
        if self.page and last.violated:
            self.say(f"with no guard the controller CRASHED: it {outcome}. Next it drives behind the guard.")
            await self.play([{"k": k, "x": last.following.tolist()}], k + 1, 0, show)
            await self.hold(last.following.tolist(), k + 1, 3, show)
        self.say(
            f"a reckless controller drives the simulated {plant.name} BEHIND THE GUARD, which changes its input only "
            f"when that is not provably safe. With no guard it {outcome}."
        )
        with remote_guard(plant, plant.name, self.inlet, self.outlet) as guard:
            await asyncio.to_thread(guard.wait, 60)
            course = drive(plant, guard, self.seed, self.rate)
            for step in count() if self.endless else range(self.steps):
                move = await asyncio.to_thread(next, course)
                self._tally.add(move)
                if step < self.steps:
                    self._moves.append(move)
                if move.forecast:
                    show(move.forecast)

    def _scan(self, name: str) -> tuple[Floats, Floats] | None:
        x = self.board[name].latest.x if self.board else None
        return None if x is None else (x, self.plant.scan(x))

    def finish(self, stem: Path) -> Iterator[str]:
        if self._moves:
            violated, picture = self._alone[-1].violated, Path(f"{stem}.gif")
            outcome = f"violated {violated!r} after" if violated else "violated nothing in"
            yield f"without the guard: {outcome} {len(self._alone)} steps\nwith the guard: {self._tally}\nDrawing..."
            animate(self.plant, self._alone, list(self._moves), picture)
            yield f"wrote {picture}"


def until_violation(plant: Any, steps: int, seed: int) -> list[Move]:
    moves = []
    for move in islice(drive(plant, None, seed), steps):
        moves.append(move)
        if move.violated:
            break
    return moves


def animate(plant: Any, alone: list[Move], guarded: list[Move], path: Path) -> None:
    def course(moves: list[Move]) -> scenes.Course:
        return scenes.Course(
            np.array([moves[0].x, *(move.following for move in moves)]),
            [bool(move.command and move.command["changed"]) for move in moves],
            [move.forecast for move in moves],
            [at for at, move in enumerate(moves) if move.violated],
        )

    config = guarded_config(plant)
    courses, regions, names = (course(alone), course(guarded)), config.design().regions, config.plant.states
    scene: scenes.Scene
    if has_scanner(plant):
        scene = scenes.Room(plant.walls, plant.footprint, plant.scan)
    elif cart := getattr(plant, "cart", None):
        scene = scenes.Cart(regions, names, **cart)
    else:
        scene = scenes.Plane(regions, names, courses)
    animation.animate(*courses, scene, path)
