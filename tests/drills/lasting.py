"""Guard random plants against hostile wishes and noise: python -m tests.drills.lasting [STEPS] [FIRST_SEED]"""

import os
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from tests.support import hostile

LENGTH = 200
BATCH = 40  # most runs between two lines of progress


def attempt(seed):
    try:
        return hostile.episode(seed, LENGTH)
    except Exception:
        return hostile.Outcome(hostile.draw(seed).features, [(-1, traceback.format_exc())], Counter(steps=1))


def share(counts, key):
    return f"{counts[key] / max(counts['commands'], 1):.1%}"


def main(steps=1_000_000, seed=0):
    outcomes, total = {}, Counter()
    with ProcessPoolExecutor() as pool:
        while total["steps"] < steps:
            seeds = range(seed, seed := seed + min(1 + (steps - total["steps"]) // (2 * LENGTH), BATCH))
            for drawn_seed, outcome in zip(seeds, pool.map(attempt, seeds), strict=True):
                outcomes[drawn_seed] = outcome
                total.update(outcome.counts)
                total.update(violations=len(outcome.faults))
                if outcome.faults:
                    print(f"seed {drawn_seed}, {sorted(outcome.features)}: {outcome.faults[:4]}", flush=True)
            print(f"{total['steps']:,} steps, {total['violations']} violations", flush=True)
    print(f"\n{'feature':12} {'commands':>9} {'lasting':>8} {'changed':>8}")
    for feature, counts in sorted(hostile.by_feature(outcomes.values()).items()):
        print(f"{feature:12} {counts['commands']:9,} {share(counts, 'lasting'):>8} {share(counts, 'changed'):>8}")
    never = [seed for seed, outcome in outcomes.items() if not outcome.counts["lasting"]]
    print(f"\n{len(never)} of {len(outcomes)} plants never got a lasting command. The first seeds: {never[:20]}")
    for seed in sorted(outcomes, key=lambda seed: -outcomes[seed].slowest)[:3]:
        print(f"a step of {1e3 * outcomes[seed].slowest:.0f} ms: seed {seed}, {sorted(outcomes[seed].features)}")
    print(
        f"{total['steps']:,} steps, {total['alone']:,} of them by a policy alone; "
        f"{share(total, 'lasting')} of commands lasting; {total['violations']} violations"
    )
    return int(total["violations"] > 0 or total["lasting"] < total["commands"] / 2)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
