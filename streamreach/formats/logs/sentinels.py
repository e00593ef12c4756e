"""Sentinels: the numbers, such as -9999, that loggers write where they have no reading."""

import math
from collections.abc import Iterable, Iterator

from streamreach.formats.logs.options import Job
from streamreach.monitor.sample import Sample

SURE = -9999.0, -9999.9, -9999.99, -99999.0, -999999.0, -999.25, 9.9e37, -9.9e37, 9.91e37, 3.4028235e38, -3.4028235e38
# These are also the ends of real ranges, as of a 16-bit output.
POSSIBLE = -999.0, -999.9, -99.9, 999.9, 9999.0, 9999.9, 99999.0, 32767.0, -32767.0, -32768.0, 65535.0, 3276.7, -3276.8
JUMP = 0.5  # A reading is suspect only if the one before was further from it than this share of its size.


def without_sentinels(job: Job, rows: Iterable[Sample]) -> Iterator[Sample]:
    """Make a gap of each number under `log.missing`. Without that key, do so for a jump to a usual sentinel."""
    stated, signals = job.options.missing, job.settings.plant.signals
    columns = [job.column(name) for name in signals]
    codes = [
        {code * column.scale + column.offset: code for code in ((*SURE, *POSSIBLE) if stated is None else stated)}
        for column in columns
    ]
    suspects, last = {value for known in codes for value in known}, [math.nan] * len(signals)
    for sample in rows:
        z = [] if sample.z is None else sample.z.tolist()
        if not suspects.isdisjoint(z):
            for at, name in enumerate(signals):
                code = codes[at].get(z[at])
                if code is None or (stated is None and abs(z[at] - last[at]) < JUMP * abs(code * columns[at].scale)):
                    continue
                if stated is not None or code in SURE:
                    remedy = ". If it is one, set missing = [] under [log]" * (stated is None)
                    job.note(f"{code:g} in {name} is taken to mean that there is no reading, and is a gap{remedy}")
                    z[at] = math.inf
                elif name in job.settings.plant.states:
                    job.note(
                        f"{name} jumps to {code:g}. If that means no reading, set missing = [{code:g}] under [log]"
                    )
            sample = sample._replace(z=job.known(list(z)))
        if z:
            last = (
                z
                if math.isfinite(sum(z))
                else [new if math.isfinite(new) else old for new, old in zip(z, last, strict=True)]
            )
        yield sample
