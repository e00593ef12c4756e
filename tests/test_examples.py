import re
import runpy
import sys

import pytest

from tests.support.servers import ROOT

SAYS = {
    "choose_a_plan.py": r"a push of 1\.0 is safe",
    "draw_the_concepts.py": "wrote concepts.png",
    "early_warning.py": r"\| Forecast \| [6-9]\d\d s .*\n\| Threshold at 79 \| 1?\d\d s",
    "guard_a_controller.py": r"14\d were certified\nthe guard changed [1-9]",
    "gymnasium_pendulum.py": r"unguarded: [1-9]\d+ violations.*\nguarded: 0 violations",
    "learn_and_forecast.py": "it cannot overflow",
    "van_der_pol_log.py": "wrote 2820 rows",
}


LONG = {"early_warning.py": pytest.mark.long}
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))


@pytest.mark.parametrize("path", [pytest.param(path, marks=LONG.get(path.name, ()), id=path.name) for path in EXAMPLES])
def test_the_example_gives_its_result(path, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [path.name])
    runpy.run_path(str(path))
    assert re.search(SAYS[path.name], capsys.readouterr().out)
