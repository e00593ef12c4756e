import json
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from streamreach.compiling import caching, gate, lanes
from tests.support.servers import ROOT

KERNELS = Path(__file__).with_name("kernels.py")
RESULTS = [  # exact in doubles, in any order and with any fusing
    [6, 8, 48],
    [0, 1, -2, 3, -4, 8, 0, 7, 4],
    [0, -2.5, -10.5, 4, -25.5, 41, -3, -10.5, 31, 0],
]
KNOWN, UNKNOWN = "{}.{}.0".format(*gate.NEWEST), "0.99.0rc1"


def run(folder, version, **env):
    """The kernels in a new process, whose Numba claims this version, and whose cache is in the folder."""
    if version == KNOWN and not gate.SUITS:
        pytest.skip("the installed Numba is not known to suit")
    if not (folder / KERNELS.name).exists():
        shutil.copy(KERNELS, folder)
    code = f"import numba; numba.__version__ = {version!r}; import kernels; kernels.main()"
    env = os.environ | {"PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": str(folder / "cache")} | env
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout) | {"log": done.stderr}


def test_the_kernels_use_every_operation_on_lanes():
    operations = [
        name for name, function in vars(lanes).items() if getattr(function, "__module__", "") == lanes.__name__
    ]
    assert operations and all(f"lanes.{name}(" in KERNELS.read_text() for name in operations)


@pytest.mark.parametrize("version", [KNOWN, UNKNOWN])
@pytest.mark.long
def test_both_sides_of_the_gate_give_the_same_results_keep_them_and_mend_a_damaged_cache(tmp_path, version):
    first = run(tmp_path, version)
    assert first["results"] == RESULTS and first["compiled"] == ["hold", "work"]
    assert bool(first["internals"]) == (version == KNOWN)
    (code,), (index,) = tmp_path.rglob("kernels.work-*.nbc"), tmp_path.rglob("kernels.hold-*.nbi")
    data = bytearray(code.read_bytes())
    data[len(data) // 2] ^= 1
    code.write_bytes(data)
    index.write_bytes(b"")
    mended = run(tmp_path, version)
    assert mended["results"] == RESULTS and mended["compiled"] == ["hold", "work"]
    assert f"{code} was damaged" in mended["log"] and f"{index} was damaged" in mended["log"]
    assert run(tmp_path, version) == first | {"compiled": [], "log": ""}


def test_with_compiling_turned_off_the_python_bodies_give_those_results_too(tmp_path):
    done = run(tmp_path, KNOWN, NUMBA_DISABLE_JIT="1")
    assert done["results"] == RESULTS and not done["internals"] and not (tmp_path / "cache").exists()


def test_the_plain_side_keeps_nothing_where_it_cannot_write_and_says_why_it_is_slow(tmp_path):
    (tmp_path / "file").touch()
    code = f"import numba; numba.__version__ = {UNKNOWN!r}; from streamreach.compiling.jit import padded; "
    code += "print(padded(3), padded.stats.cache_path)"
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "file" / "below")}
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, env=env, capture_output=True, text=True)
    assert done.stdout == "16 None\n" and f"Numba {UNKNOWN} is not known to suit" in done.stderr


def test_a_file_gets_one_checksum_and_is_removed_after_any_flip_or_cut(tmp_path):
    whole, file = pickle.dumps({"code": bytes(range(40))}), tmp_path / "kernel.nbc"
    file.write_bytes(whole)
    caching._check(tmp_path)
    sealed = file.read_bytes()
    caching._check(tmp_path)
    assert file.read_bytes() == sealed != whole and pickle.loads(sealed) == pickle.loads(whole)
    flipped = [sealed[:at] + bytes([sealed[at] ^ 1]) + sealed[at + 1 :] for at in range(len(sealed))]
    cut = [sealed[:at] for at in range(len(sealed)) if at != len(whole)]
    for damaged in [*flipped, *cut, bytes(len(whole))]:
        file.write_bytes(damaged)
        caching._check(tmp_path)
        assert not file.exists(), damaged
