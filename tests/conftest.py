import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The tests start hundreds of processes, which would each compile the sources again.
if os.environ.pop("PYTHONDONTWRITEBYTECODE", None):
    os.environ.setdefault("PYTHONPYCACHEPREFIX", os.path.abspath(".pytest_cache/bytecode"))  # noqa: PTH100
os.environ["PATH"] += os.pathsep + "/usr/sbin"

import hypothesis
import pytest

from tests.support.servers import Broker, Processes, require

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=300)
hypothesis.settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "seeded"))


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started


@pytest.fixture
def broker(processes):
    """Mosquitto where it is installed, and amqtt elsewhere."""
    if os.environ.get("CI"):
        require("mosquitto")
    return Broker(processes).start()
