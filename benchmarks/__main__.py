import argparse
import importlib
import os
import platform
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the commands do; set before NumPy loads

PARTS = {
    "endurance": "ticks",  # this and the next come first, as memory that another part has freed would hide growth
    "fleet": "fleets",
    "tick": "ticks",
    "sensors": "ticks",
    "rover": "ticks",
    "growth": "ticks",
    "start_up": "ticks",
    "guard": "guard",
    "lasting": "lasting",
    "regions": "lasting",
    "responses": "responses",
    "shapes": "shapes",
    "nonlinear": "nonlinear",
    "body": "body",
    "collision_monitor": "monitor_rule",
    "calibrating": "calibration",
    "exports": "exports",
    "first_step": "algebra",
    "intersection": "algebra",
    "support": "algebra",
    "latency": "network",
    "rate": "network",
    "workers": "fleets",
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure streamreach, and write results.md and results.png.")
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--log", nargs=2, type=Path, metavar=("CONFIG", "LOG"), help="also time a measured log")
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"))
    options = parser.parse_args()

    from matplotlib.figure import Figure

    from benchmarks import common, ticks
    from streamreach.monitor.warmup import warm_up
    from streamreach.view.pictures import save

    warm_up()
    chosen = [part for part in options.parts or PARTS if part != "log"]
    runs = [getattr(importlib.import_module(f"benchmarks.{PARTS[part]}"), part)() for part in chosen]
    texts = [f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n"]
    for run in [*runs, *([ticks.measured(*options.log)] if options.log else [])]:
        for text in run:
            print(text, flush=True)
            texts.append(text)
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "results.md").write_text("\n".join(texts), encoding="utf-8")
    for name, picture in common.pictures.items():
        save(picture, options.out / f"{name}.png")
    if common.figures:
        figure = Figure(figsize=(2.9 * len(common.figures), 3.3), layout="constrained")
        for at, (title, (across, up, curves)) in enumerate(common.figures.items(), 1):
            ax = figure.add_subplot(1, len(common.figures), at, title=title, xlabel=across, ylabel=up)
            for name, x, y in curves:
                ax.loglog(x, y, "o-", label=name)
            ax.set_xticks(x, [f"{value:,}" for value in x])
            ax.set_xticks([], minor=True)
            ax.set_ylim(10, None if len(curves) > 1 else 1000)
            ax.legend(frameon=False)
        save(figure, options.out / "results.png")


main()
