"""ros2 launch deploy/streamreach.launch.py config:=rig.toml namespace:=/r1"""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, ExecuteProcess
from launch.substitutions import LaunchConfiguration


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument("config", description="A config with ros2 as its source and sink"),
            DeclareLaunchArgument("command", default_value="streamreach", description="Where streamreach is installed"),
            DeclareLaunchArgument("namespace", default_value="/", description="The node's namespace"),
            ExecuteProcess(
                cmd=[
                    *(LaunchConfiguration("command"), "run", LaunchConfiguration("config")),
                    *("--ros-args", "-r", ["__ns:=", LaunchConfiguration("namespace")]),
                ],
                output="screen",
                respawn=True,
                respawn_delay=2.0,
                respawn_max_retries=3,  # A config that is refused will not get better.
            ),
        ]
    )
