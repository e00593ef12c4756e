import subprocess
import sys

import pytest

from tests.support.plants import cart
from tests.support.ros import confined


@pytest.mark.long
def test_a_robot_is_served_over_ros_2_and_gives_the_same_samples_live_as_from_its_bag(processes):
    scenario = confined(processes, "tests.runtime.ros_robot")
    assert scenario.wait(200) == 0 and "the scenario held" in scenario.output, scenario.output


@pytest.mark.long
def test_the_robot_guide_leads_to_a_robot_that_stops_at_a_wall_and_when_a_topic_is_cut(processes):
    scenario = confined(processes, "tests.runtime.ros_guarded")
    assert scenario.wait(270) == 0 and "the scenario held" in scenario.output, scenario.output


def test_latched_and_mixed_publishers_are_heard_or_named(processes):
    scenario = confined(processes, "tests.runtime.ros_publishers")
    assert scenario.wait(100) == 0 and "the scenario held" in scenario.output, scenario.output
    assert "/twice is read as std_msgs/msg/" in scenario.output and "go unheard" in scenario.output


def test_without_ros_it_says_how_to_get_it(processes):
    code = "import sys; sys.modules['rclpy'] = None; from streamreach.cli import main; main()"
    config = processes.write(cart(source=[{"ros2": "streamreach"}]))
    result = subprocess.run([sys.executable, "-c", code, "run", config], capture_output=True, text=True)
    assert result.returncode == 2 and "source its setup.bash" in result.stderr
