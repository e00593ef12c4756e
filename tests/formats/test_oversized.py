"""Small files that ask for much, and a long one that needs little."""

import gzip
import io
import resource
import struct
import subprocess
import tracemalloc
import zipfile
import zlib
from collections import deque

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from streamreach import load_config
from streamreach.formats.logs import read_logs
from tests.support.plants import cart
from tests.support.servers import STREAMREACH

GIB = 1 << 30


def packed(start, piece):
    """Three GiB once unpacked, as many members of one gzip."""
    return gzip.compress(start) + gzip.compress(piece * ((1 << 20) // len(piece))) * 3072


def npz(shape):
    np.lib.format.write_array_header_1_0(
        header := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("p.npy", header.getvalue())
    return file.getvalue()


def mat(compressed):
    savemat(file := io.BytesIO(), {"p": np.array([[1.0, "a"]], object)})
    head, body = (
        file.getvalue()[:128],
        file.getvalue()[128:].replace(struct.pack("<2i", 1, 2), struct.pack("<2i", 20_000, 20_000), 1),
    )
    return head + (struct.pack("<2I", 15, len(small := zlib.compress(body))) + small if compressed else body)


def hdf5():
    with h5py.File(file := io.BytesIO(), "w") as written:
        written.create_dataset("p", (10**12,), "f8", chunks=(1000,))
    return file.getvalue()


BOMBS = {
    "one line": (lambda: packed(b'{"x": [', b"1"), "a line is over"),
    "one entry of a list": (lambda: packed(b'[{"x": [', b"1,"), "is over 1,048,576 characters"),
    "an empty list": (lambda: packed(b'[{"x": [1, 2]},', b" "), "without an entry"),
    "blank rows": (lambda: packed(b"p,v,f\n1,2,3\n", b"\n"), "hold no data"),
    "blank lines": (lambda: packed(b'{"x": [1, 2]}\n', b"\n"), "hold no data"),
    "NPZ": (lambda: npz((10**12,)), "would pass the limit"),
    "MAT": (lambda: mat(False), "claims 400,000,000 entries"),
    "packed MAT": (lambda: mat(True), "claims 400,000,000 entries"),
    "HDF5": (hdf5, "that the file does not hold"),
}


@pytest.mark.parametrize("name", BOMBS)
def test_it_is_refused_with_its_cause_under_a_cap_of_2_gb(processes, name):
    (log := processes.folder / "log").write_bytes(BOMBS[name][0]())
    result = subprocess.run(
        [*STREAMREACH, "replay", processes.write(cart()), log],
        capture_output=True,
        text=True,
        timeout=120,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2 * GIB, 2 * GIB)),
    )
    assert result.returncode == 2 and BOMBS[name][1] in result.stderr and "Traceback" not in result.stderr


@pytest.mark.parametrize(
    ("start", "row", "end"), [(b"p,v,f,note\n", b"1,2,3,%s\n", b""), (b"[", b'{"x": [1, 2], "note": "%s"},', b"]")]
)
def test_memory_does_not_grow_with_a_log(tmp_path, start, row, end):
    config, peaks = load_config(cart()), []
    for rows in (4000, 12_000):
        (tmp_path / "log").write_bytes(start + row % (b"a" * 2000) * rows + end)
        tracemalloc.start()
        assert deque(read_logs(config, config.log, [tmp_path / "log"]), 1)[0].k == rows - 1
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]
