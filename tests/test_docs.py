"""The examples in the docs work. A block marked `py` and not `python` needs a live runtime, and is only compiled."""

import ast
import re
import runpy
import shlex
import tomllib

import pytest
from click.testing import CliRunner

import streamreach
from streamreach.cli import main
from streamreach.formats.configs.endpoints import FleetConfig, validated
from streamreach.formats.configs.loading import Config, load_config
from streamreach.monitor.sections import Section
from tests.support.servers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run_and_the_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})
    for block in blocks(page, "py"):
        compile(block, page.name, "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
    for name, *words in (
        shlex.split(line, comments=True)
        for line in re.findall(r"^streamreach (.*)", "".join(blocks(page, "sh")), re.MULTILINE)
    ):
        assert main.commands[name].make_context(name, words).args == []
    for path, heading in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path
        assert target.exists(), path
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "toml")], ids=lambda page: page.name)
def test_the_configs_are_valid(page):
    base = tomllib.loads(blocks(ROOT / "docs/config.md", "toml")[0])
    for block in blocks(page, "toml"):
        table = tomllib.loads(block.replace("x2", "speed"))
        if "kind" in table:
            assert validated(FleetConfig, table, page.name).kind
        else:
            assert load_config(base | table | {"model": base["model"] | table.get("model", {})}).design().problems


def test_the_guide_works_up_to_the_live_stream(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in "".join(blocks(ROOT / "docs/guide.md", "sh")).partition("streamreach run")[0].splitlines():
        result = CliRunner().invoke(main, shlex.split(line)[1:], catch_exceptions=False)
        assert result.exit_code == 0, result.output
    assert (tmp_path / "sets.png").exists()


def test_every_public_name_command_and_config_key_is_documented():
    def keys(section):
        return {*section.model_fields}.union(*map(keys, section.__subclasses__()))

    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert issubclass(Config, Section) and all(getattr(streamreach, name) for name in streamreach.__all__)
    assert {*streamreach.__all__, *main.commands, *keys(Section)} <= set(re.findall(r"\w+", text))


@pytest.mark.long
def test_the_guide_to_nonlinear_forecasts_finds_a_useful_model_of_an_oscillator(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs/nonlinear.md"
    runpy.run_path(str(ROOT / "examples/van_der_pol_log.py"))
    (tmp_path / "draft.toml").write_text(blocks(page, "toml")[0])
    report = CliRunner().invoke(main, shlex.split(blocks(page, "sh")[1])[1:], catch_exceptions=False).stdout
    assert "x1^2*x2" in report and "no gain" not in report
    exec(blocks(page, "py")[0], found := {})
    assert (found["forecast"].hi - found["forecast"].lo).max() < 1.5 and (tmp_path / "sets.png").exists()
