"""The guarded demo as a GIF: the same driver without the guard and with it."""

import io
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from PIL import Image

from streamreach.view.pictures import write

from .scenes import AHEAD, DANGER, DRIVER, GUARDED, Course, Scene

FRAMES, FRAME_MS = 150, 100


def animate(alone: Course, guarded: Course, scene: Scene, path: Path) -> None:
    figure = Figure(figsize=(9.6, scene.height), dpi=90, layout="constrained")
    canvas, panels = FigureCanvasAgg(figure), figure.subplots(1, 2, sharex=True, sharey=True)
    for ax, title in zip(panels, ("A reckless driver", "The same driver, guarded"), strict=True):
        scene.stage(ax)
        ax.set_title(title, loc="left", fontweight="bold")
    panels[1].label_outer()
    keys = [
        panels[0].plot([], [], "o", color=DRIVER, label="the driver's input")[0],
        panels[0].plot([], [], "o", color=GUARDED, label="changed by the guard")[0],
        Rectangle((0, 0), 1, 1, facecolor=AHEAD, edgecolor="#0080bf", label=scene.ahead),
        panels[0].plot([], [], "X", color=DANGER, markersize=9, label="violation")[0],
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False)
    canvas.draw()
    stage, fixed = canvas.copy_from_bbox(figure.bbox), {*panels[0].get_children(), *panels[1].get_children()}
    frames, steps = [], len(guarded.changed)
    for step in [*range(0, steps, -(-steps // FRAMES)), steps]:
        canvas.restore_region(stage)
        for ax, course in zip(panels, (alone, guarded), strict=True):
            scene.draw(ax, course, min(step, len(course.changed)))
            for artist in (artist for artist in ax.get_children() if artist not in fixed):
                ax.draw_artist(artist)
                artist.remove()
        frames.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    write_gif(frames, [FRAME_MS] * (len(frames) - 1) + [1500], frames[-2], path)


def write_gif(frames: list[Image.Image], durations: list[int], fullest: Image.Image, path: Path) -> None:
    palette = fullest.quantize(96, Image.Quantize.FASTOCTREE)  # one for all frames, so that only changes are stored
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    gif = io.BytesIO()
    first.save(gif, "GIF", save_all=True, append_images=rest, duration=durations, loop=0)
    write(gif.getvalue(), path)
