import pytest
from click.testing import CliRunner

from streamreach.cli import main
from tests.support.plants import cart, samples, table


@pytest.fixture
def command(processes, monkeypatch):
    monkeypatch.chdir(processes.folder)
    processes.write(cart(), "cart.toml")
    (processes.folder / "log.csv").write_text(table(samples(300, episode_length=100)))

    def run(*words, status=0):
        result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run
