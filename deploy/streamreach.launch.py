"""ros2 launch deploy/streamreach.launch.py config:=rig.toml"""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, ExecuteProcess
from launch.substitutions import LaunchConfiguration


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument("config", description="A config with ros2 as its source and sink"),
            DeclareLaunchArgument("command", default_value="streamreach", description="Where streamreach is installed"),
            ExecuteProcess(
                cmd=[LaunchConfiguration("command"), "run", LaunchConfiguration("config")],
                output="screen",
                respawn=True,
                respawn_delay=2.0,
            ),
        ]
    )
