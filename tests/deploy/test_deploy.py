"""No container engine or service manager is used: their commands and configs run as plain processes."""

import json
import re
import shlex
import shutil
import subprocess
import sys
import tomllib

import pytest
import yaml
from matplotlib.image import imread

from streamreach.cli import main
from tests.support.servers import PASSWORD, ROOT, free_port, get, listening, require, until

DEPLOY = ROOT / "deploy"


def test_the_compose_stack_runs_as_plain_processes(processes):
    require("mosquitto")
    folder, broker, page = processes.folder, free_port(), free_port()

    def local(text):
        text = text.replace("$$", "$").replace("//broker:", "//127.0.0.1:").replace("0.0.0.0", "127.0.0.1")
        text = re.sub(r"1883|8050", lambda port: str(broker if port[0] == "1883" else page), text)
        return re.sub(r"/(run/secrets|etc/streamreach|var/lib/streamreach|tmp)/", f"{folder}/", text)

    services = yaml.safe_load(local((DEPLOY / "compose.yaml").read_text()))["services"]
    (folder / "mqtt_password").write_text(PASSWORD + "\n")
    (folder / "plant.toml").write_text(local((DEPLOY / "plant.toml").read_text()))
    (folder / "mosquitto.conf").write_text("user root\n" + local((DEPLOY / "mosquitto.conf").read_text()))
    server = processes.start(
        *(word.replace("chown mosquitto", "chown root") for word in services["broker"]["entrypoint"])
    )
    until(lambda: listening(broker), what=lambda: server.output)
    processes.streamreach(*services["simulator"]["command"])
    runtime = processes.streamreach(*services["runtime"]["command"]).says("ready on")
    subprocess.run([sys.executable, *services["runtime"]["healthcheck"]["test"][2:]], check=True)
    until(lambda: '"status":"ok"' in get(f"http://127.0.0.1:{page}/api/plants")[1])
    stranger = processes.streamreach("watch", f"mqtt://127.0.0.1:{broker}")
    assert stranger.wait(60) == 1 and "refused" in stranger.output
    assert runtime.end() == 0 and (folder / "lti.state").exists()


def test_the_image_the_unit_and_the_manifests_use_commands_that_exist_and_no_root():
    image, unit = (DEPLOY / "Dockerfile").read_text(), (DEPLOY / "streamreach.service").read_text()
    (worker,) = yaml.safe_load((DEPLOY / "cluster/workers.yaml").read_text())["spec"]["template"]["spec"]["containers"]
    for name, *words in (
        json.loads(re.search(r"^CMD (.*)", image, re.M)[1]),
        shlex.split(re.search(r"^RUN streamreach (.*)", image, re.M)[1]),
        shlex.split(re.search(r"^ExecStart=\S+ (.*)", unit, re.M)[1]),
        worker["args"],
    ):
        assert main.commands[name].make_context(name, words).args == []
    assert "\nUSER 10001" in image and "\nDynamicUser=yes" in unit


def test_the_clusters_files_agree():
    servers, fleet = (
        (DEPLOY / "cluster/nats.conf").read_text(),
        tomllib.loads((DEPLOY / "cluster/fleet.toml").read_text()),
    )
    pod = list(yaml.safe_load_all((DEPLOY / "cluster/nats.yaml").read_text()))[-1]["spec"]["template"]["spec"]
    assert set(re.findall(r"\$(\w+)", servers)) == {entry["name"] for entry in pod["containers"][0]["env"]}
    assert f"partition({fleet['cluster']['partitions']},1)" in servers


def test_systemd_rates_the_unit_as_well_hardened():
    rating = subprocess.run(
        [require("systemd-analyze"), "security", "--offline=true", "--threshold=20", DEPLOY / "streamreach.service"],
        capture_output=True,
        text=True,
    )
    assert rating.returncode == 0 and "Unknown" not in rating.stderr, rating.stdout + rating.stderr


@pytest.mark.long
def test_a_wheel_compiles_and_runs_the_demo_outside_the_checkout_without_writing_to_itself(processes):
    folder = processes.folder
    for name in ("streamreach", "simulators"):
        shutil.copytree(ROOT / name, folder / "source" / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder / "source")
    build = processes.start(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", ".", "source")
    assert build.wait(120) == 0, build.output
    shutil.unpack_archive(next(folder.glob("*.whl")), site := folder / "site", "zip")
    packed = sorted(site.rglob("*"))
    ours = {path.relative_to(ROOT) for path in (ROOT / "streamreach").rglob("*.*") if path.suffix != ".pyc"}
    assert ours <= {path.relative_to(site) for path in packed}
    env = {"PYTHONPATH": str(site), "PYTHONDONTWRITEBYTECODE": "1", "NUMBA_CACHE_DIR": str(folder / "cache")}
    code = """if True:
        from streamreach import Monitor, load_config, simulation
        plant = simulation.find_plant("polynomial")
        monitor = Monitor(load_config(plant.config()))
        print([monitor.step(**sample).status for _, sample in zip(range(60), plant.samples())][-1], simulation.__file__)
    """
    first = processes.start(sys.executable, "-c", code, env=env)
    assert first.wait(270) == 0 and "compiling the kernels" in first.output and f"ok {site}" in first.output, (
        first.output
    )
    demo = processes.streamreach("demo", "polynomial", "--steps", 120, "--out", "pictures", env=env)
    assert demo.wait(270) == 0 and "and 0 states outside them" in demo.output, demo.output
    assert imread(folder / "pictures/polynomial.png")[..., :3].std() > 0.05 and sorted(site.rglob("*")) == packed
