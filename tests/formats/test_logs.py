import gzip
import json
import re
import sys
from datetime import datetime, timedelta

import h5py
import numpy as np
import openpyxl
import pyarrow
import pytest
from pyarrow import parquet
from scipy.io import savemat

from streamreach import load_config
from streamreach.errors import LogError
from streamreach.formats.logs import read_logs, with_plans
from tests.support.plants import cart

pytestmark = pytest.mark.floors
Z = np.array([[1.5, -2.25, 0.5], [1234.5, 1e-7, -1], [3, 4, np.nan]])
PLAIN = "t,Position (°),v,f\n0,1.5,-2.25,0.5\n0.5,1234.5,1e-07,-1\n1,3,4,\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(*contents, columns=None, log=None, **sections):
        paths = [tmp_path / f"log{at}" for at in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            if callable(content):
                with path.open("wb") as file:
                    content(file)
            else:
                path.write_bytes(content if isinstance(content, bytes) else content.encode())
        config = load_config(
            cart(log={"columns": {"p": "Position (°)"} if columns is None else columns} | (log or {}), **sections)
        )
        return list(read_logs(config, config.log, paths))

    return read


def assert_plain(rows):
    np.testing.assert_array_equal([row.z for row in rows], Z)
    assert [row.k for row in rows] == [0, 1, 2] and np.diff([row.t for row in rows]).tolist() == [0.5, 0.5]


COLUMNS = {"t": [0, 0.5, 1], "Position (°)": Z[:, 0], "v": Z[:, 1], "f": Z[:, 2]}


def hdf5(path, **options):
    with h5py.File(path, "w", **options) as file:
        for name, values in COLUMNS.items():
            file[f"run/{name}"] = np.array([values]) if options else values


def workbook(file):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("run")
    for row in [list(COLUMNS), *zip(*COLUMNS.values(), strict=True)]:
        sheet.append(["#N/A" if cell != cell else cell for cell in row])
    book.save(file)


FORMS = {
    **{
        name: PLAIN.encode(name)
        for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac_roman", "cp850")
    },
    "CRLF": PLAIN.replace("\n", "\r\n"),
    "CR": PLAIN.replace("\n", "\r"),
    "no last newline": PLAIN.rstrip(),
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", " | "),
    "spaces": PLAIN.replace("Position (°)", '"Position (°)"').replace(",", "   "),
    "decimal comma": GERMAN,
    "thousands": GERMAN.replace("1234", "1.234"),
    "quoted decimal comma": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "upper case": PLAIN.upper(),
    "title": "Run 3, with v and f\n\nsep=,\n" + PLAIN,
    "units row": PLAIN.replace("f\n", "f\ns,°,m/s,N\n"),
    "dashes for units": PLAIN.replace("f\n", "f\ns,-,-,-\n"),
    "empty rows and comments": PLAIN.replace("\n0.5", "\n\n,,,\n# paused\n0.5") + "\n\n",
    "commented header": "# " + PLAIN,
    "index column": "".join(f"{at - 1 if at else ''},{line}\n" for at, line in enumerate(PLAIN.splitlines())),
    "typographic minus": PLAIN.replace("-2", "\u22122"),
    "gzip": gzip.compress(PLAIN.encode()),
    "JSON Lines": "".join(
        json.dumps({"t": at / 2, "Position (°)": p, "V": v, "f": f}) + "\n" for at, (p, v, f) in enumerate(Z)
    ),
    "JSON list": json.dumps([{"t": at / 2, "x": z[:2], "u": z[2:]} for at, z in enumerate(Z.tolist())], indent=1),
    "NPZ": lambda file: np.savez(file, **{"Position (°)": Z[:, 0]}, v=Z[:, 1], f=Z[:, 2], t=[0, 0.5, 1]),
    "NPZ matrices": lambda file: np.savez(file, x=Z[:, :2], u=Z[:2, 2:], t=[0, 0.5, 1]),
    "MAT struct": lambda file: savemat(file, {"run": {"x": Z[:, :2].T, "f": Z[:, 2], "t": [0, 0.5, 1]}}),
    "MAT 4": lambda file: savemat(file, {"x": Z[:, :2], "f": Z[:, 2], "t": np.array([0, 0.5, 1])}, format="4"),
    "MAT packed": lambda file: savemat(
        file, {"t": COLUMNS["t"], "f": Z[:, 2]} | {"x": Z[:, :2], "note": "text"}, do_compression=True
    ),
    "HDF5": lambda file: hdf5(file.name),
    "MAT 7.3": lambda file: hdf5(file.name, userblock_size=512),
    "Parquet": lambda file: parquet.write_table(pyarrow.table(COLUMNS), file, row_group_size=2),
    "Excel": workbook,
    "comments and quoted numbers": "// exported\n"
    + "".join(
        json.dumps({"t": str(at / 2), "x": [str(p), str(v)], "f": f}) + "\n# later\n" for at, (p, v, f) in enumerate(Z)
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_ordinary_form_gives_the_same_samples(read, form):
    assert_plain(read(FORMS[form]))


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y/%m/%d %H:%M:%S.%f",
        "%d.%m.%Y %H:%M:%S.%f",
        "%m/%d/%Y %I:%M:%S.%f %p",
        "%d-%b-%Y %H:%M:%S.%f",
        "%H:%M:%S.%f",
    ],
)
def test_date_time_stamps_become_seconds(read, pattern):
    stamps = (f"{datetime(2025, 3, 14, 12, 59, 59, 500_000) + timedelta(seconds=at / 2):{pattern}}" for at in range(3))
    assert_plain(read(re.sub(r"\n[\d.]+", lambda _: "\n" + next(stamps), PLAIN), stream={"period": 0.5}))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no header row"),
        ("t,Position (°),v,f\n", "no rows of data"),
        (
            PLAIN.replace("Position", "Posizion"),
            "row 1: there is no column 'Position (°)' for p; the nearest is 'Posizion (°)'",
        ),
        (PLAIN.replace("t,", "v,"), "columns 1 and 3 could both be 'v'"),
        ("Position (°),v,f\n1x,2,3\n1_2,2,3\n", "row 2: column 'Position (°)' holds '1x', but it is not a number"),
        ('{"x": [1, 2], "episode": "Первый"}\n'.encode("cp1251"), "row 1: this is not UTF-8"),
        (PLAIN.replace("1234.5", "1234,5"), "row 3: it has 5 cells, but the header has 4"),
        (GERMAN.replace("1234,5", "1234.5"), "row 3: column 'Position (°)' holds '1234.5', but the decimal mark"),
        ("Position (°);v;f\n1,234;2;3\n", "row 2: column 'Position (°)' holds '1,234', but its comma may mark"),
        ("k,Position (°),v,f\n0.5,1,2,3\n", "row 2: k is '0.5'"),
        ('{"x": [1, 2]}\n{"x": [1, 2\n{"x": [1, 2]}\n', "row 2: this is not JSON"),
        ('{"y": 1}\n', "no line has a state"),
        (lambda file: np.savez(file, x=np.eye(2), f=[1, 2]), "does not show 2 signals over time"),
        (lambda file: np.savez(file, x=Z[:, :2], f=[1] * 9), "f has 9 entries"),
        (b"PK\x03\x04 broken", "cannot be read"),
        (b"MATLAB 7.3 MAT-file", "this is HDF5 or MAT 7.3, but it cannot be read"),
        (b"\xd0\xcf\x11\xe0", "an old Excel workbook"),
        (lambda file: np.savez(file, **{"Position (°)": np.ones((2, 9))}, v=[1], f=[1]), "is a matrix"),
    ],
    ids=range(18),
)
def test_what_cannot_be_read_beyond_doubt_is_refused_with_row_and_cause(read, text, cause):
    with pytest.raises(LogError, match=re.escape(cause)):
        read(text)


def test_options_settle_what_is_ambiguous(read):
    text = "t;p;v;f\n01/02/2025 10:00;1,234;2;3\n"
    with pytest.raises(LogError, match=r"row 2.*day and month"):
        read(text, columns={}, log={"decimal": ","}, stream={"period": 1})
    (row,) = read(text, columns={}, log={"decimal": ",", "time_format": "%d/%m/%Y %H:%M"})
    assert (row.z[0], row.t) == (1.234, 1738404000)


def test_a_row_without_a_state_keeps_its_number_and_a_cut_off_cell_is_not_trusted(read):
    rows = read("p,v,f,note\n1,2,3,a\nNaN,2,3,a\n,2,3,a\n1,2,3.1", columns={})
    assert [(row.k, row.z is None) for row in rows] == [(0, False), (1, True), (2, True), (3, False)]
    assert np.isnan(rows[3].z[2])


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (PLAIN.partition("\n")[2], {"t": 1, "p": 2, "v": 3, "f": 4}),
        ("Run 3\n" + GERMAN.partition("\n")[2], {"t": 1, "p": 2, "v": 3, "f": 4}),
        (PLAIN, {"p": 2}),
        ('t,q,f\n0,"[1.5, -2.25]",0.5\n0.5,"[1234.5 1e-07]",-1\n1,"(3, 4)",\n', {"p": "q[0]", "v": "q.1"}),
        (lambda file: savemat(file, {"y": Z.T[:2], "f": Z[:, 2], "t": COLUMNS["t"]}), {"p": "y.0", "v": "y[1]"}),
        (
            "t,p,v,f\n0,1,-2.25,0.5\n500,2467,1e-07,-1\n1000,4,4,\n",
            {"p": {"column": "p", "scale": 0.5, "offset": 1}, "t": {"column": 1, "scale": 1e-3}},
        ),
    ],
    ids=[
        "no header",
        "a title and decimal commas",
        "a number beside names",
        "lists in cells",
        "rows of a matrix",
        "units",
    ],
)
def test_columns_may_be_numbered_lie_within_cells_or_have_other_units(read, text, columns):
    assert_plain(read(text, columns=columns))


def test_a_spreadsheets_dates_become_seconds_and_its_bad_cells_gaps(read, caplog):
    rows = read(
        "p,v,f,t\n#DIV/0!,2,3,45658\n1,oops,3,45658.0416666667\n1,2,3,45658.0833333333\n",
        columns={},
        stream={"period": 3600},
    )
    assert [(row.t, row.z is None) for row in rows] == [(1735689600, True), (1735693200, True), (1735696800, False)]
    assert "row 3: column 'v' has a cell that is no number" in caplog.text


def test_a_table_with_signals_at_their_own_rates_is_resampled(read):
    rows = read(
        "t,p,v,f\n0,0,0,7\n0.9,,9,\n2.1,21,,\n2.2,,22,8\n3,30,30,\n", columns={}, stream={"period": 1, "resample": True}
    )
    np.testing.assert_allclose([row.z for row in rows], [[0, 0, 7], [10, 10, 7], [20, 20, 8], [30, 30, 8]])


def test_a_missing_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(LogError, match=re.escape('pip install ".[hdf5]"')):
        read(b"\x89HDF")


def test_an_extra_that_is_there_but_cannot_load_gives_its_own_reason(read, monkeypatch, tmp_path):
    (tmp_path / "h5py.py").write_text("raise ImportError('it needs another NumPy')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "h5py", raising=False)
    with pytest.raises(LogError, match="it needs another NumPy"):
        read(b"\x89HDF")


def test_several_files_are_episodes_and_plans_stay_within_one(read):
    rows = read(PLAIN, GERMAN)
    assert [row.episode for row in rows] == [1, 1, 1, 2, 2, 2]
    plans = [row.plan.ravel().tolist() for row in with_plans(load_config(cart()), rows)]
    np.testing.assert_equal(plans, [[-1, np.nan], [np.nan], []] * 2)
