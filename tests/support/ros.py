"""Run a scenario with real ROS 2 nodes that cannot reach beyond loopback.

Discovery multicasts by default, so a profile confines it before anything starts. Where the system allows, the scenario
also gets a network namespace that has nothing but loopback.
"""

import fcntl
import importlib.util
import os
import runpy
import shutil
import socket
import struct
import subprocess
import sys

import pytest

from tests.support.servers import ROOT

HERE = "<locator><udpv4><address>127.0.0.1</address></udpv4></locator>"
PROFILE = f"""<dds xmlns="http://www.eprosima.com">
  <profiles>
    <transport_descriptors>
      <transport_descriptor>
        <transport_id>local</transport_id>
        <type>UDPv4</type>
        <interfaceWhiteList><address>127.0.0.1</address></interfaceWhiteList>
      </transport_descriptor>
    </transport_descriptors>
    <participant profile_name="confined" is_default_profile="true">
      <rtps>
        <userTransports><transport_id>local</transport_id></userTransports>
        <useBuiltinTransports>false</useBuiltinTransports>
        <builtin>
          <initialPeersList>{HERE}</initialPeersList>
          <metatrafficUnicastLocatorList>{HERE}</metatrafficUnicastLocatorList>
        </builtin>
      </rtps>
    </participant>
  </profiles>
</dds>"""


def confined(processes, module):
    """Starts a module, in the folder of `processes`."""
    if not importlib.util.find_spec("rclpy"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("rclpy is not installed")
    (profile := processes.folder / "loopback.xml").write_text(PROFILE)
    env = {
        "FASTDDS_DEFAULT_PROFILES_FILE": str(profile),
        "FASTRTPS_DEFAULT_PROFILES_FILE": str(profile),
        "RMW_IMPLEMENTATION": "rmw_fastrtps_cpp",
        "ROS_AUTOMATIC_DISCOVERY_RANGE": "SYSTEM_DEFAULT",
        "ROS_DOMAIN_ID": str(1 + os.getpid() % 100),
        "ROS_HOME": str(processes.folder),
        "PYTHONPATH": os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")]),
    }
    apart = shutil.which("unshare") and not subprocess.run(["unshare", "-n", "true"], capture_output=True).returncode
    return processes.start(
        *["unshare", "-n"] * bool(apart), sys.executable, "-m", __name__, module, "apart" * bool(apart), env=env
    )


if __name__ == "__main__":
    if sys.argv[2]:  # loopback is down in a new namespace
        with socket.socket() as control:
            fcntl.ioctl(control, 0x8914, struct.pack("16sH22x", b"lo", 0x1 | 0x8 | 0x40))
    runpy.run_module(sys.argv[1], run_name="__main__")
