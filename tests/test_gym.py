"""The guard around a Gymnasium environment."""

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.wrappers import Autoreset, RecordEpisodeStatistics, TimeLimit

from streamreach import Monitor, load_config
from streamreach.gym import GuardWrapper


class Slider(gymnasium.Env):
    def __init__(self, dtype=np.float32):
        self.observation_space = gymnasium.spaces.Box(-50, 50, (1,), float)
        self.action_space, self.actions = gymnasium.spaces.Box(-0.7, 0.7, (1,), dtype), []

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = self.np_random.uniform(-0.2, 0.2)
        return np.array([self.place]), {}

    def step(self, action):
        self.actions.append(action)
        self.place += 0.3 * float(action[0])
        return np.array([self.place]), 0.0, False, False, {}


class Jumping(Slider):
    """It ends at every seventh step, and starts anew `delay` steps later without a call of `reset`."""

    def __init__(self, delay):
        super().__init__()
        self.delay = delay

    def step(self, action):
        super().step(action)
        if len(self.actions) % 7 == self.delay:
            self.place = -0.5
        return np.array([self.place]), 0.0, len(self.actions) % 7 == 0, False, {}


def guarded(env, radius=0.7, lasting=False):
    config = {
        "plant": {"states": ["place"], "inputs": ["push"]},
        "model": {"basis": "linear"},
        "noise": {"process": {"radius": 1e-3}},
        "forecast": {"horizon": 4, "inputs": {"radius": radius}},
        "region": [{"name": "rail", "keep": "in", "lo": [-1], "hi": [1]}],
        "guard": {"lasting": lasting},
    }
    return GuardWrapper(env, Monitor(load_config(config)))


def pushed(env, steps):
    return [env.step(wish)[4]["command"] for wish in np.random.default_rng(0).uniform(0, 0.69, (steps, 1))]


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
@pytest.mark.parametrize("steps", [0, 20])
def test_gymnasium_s_checker_passes_and_the_spec_makes_a_guarded_environment(steps):
    env = guarded(gymnasium.make(gymnasium.envs.registration.EnvSpec("Slider-v0", Slider)))
    env.reset(seed=0)
    pushed(env, steps)
    check_env(env, skip_render_check=True)
    again = RecordEpisodeStatistics(env).spec.make()
    again.reset(seed=0)
    assert pushed(again, 20)[-1]["certified"]


@pytest.mark.parametrize("lasting", [False, True])
@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_what_is_applied_is_in_the_action_space_and_is_exactly_the_command(dtype, lasting):
    env = guarded(slider := Slider(dtype), lasting=lasting)
    env.reset(seed=0)
    commands = pushed(env, 40)
    assert all(action.dtype == dtype and action in slider.action_space for action in slider.actions)
    assert [action.tolist() for action in slider.actions] == [command["u"] for command in commands]
    assert not commands[0]["changed"] and any(command["changed"] for command in commands)
    assert all(command["certified"] for command in commands[10:]) and slider.place <= 1


@pytest.mark.parametrize(
    "make",
    [lambda: Autoreset(TimeLimit(Slider(), 7)), lambda: Jumping(0), lambda: Jumping(1)],
    ids=["Autoreset", "same step", "next step"],
)
def test_an_environment_that_starts_anew_by_itself_makes_no_false_transition(make):
    env = guarded(make())
    env.reset(seed=0)
    env.unwrapped.actions.append(None)  # so that no jump comes before the first end
    assert all(command["certified"] and not command["alarms"] for command in pushed(env, 50)[10:])


def test_a_reset_past_the_wrapper_voids_one_command_and_makes_no_false_transition():
    env = guarded(Slider())
    env.reset(seed=0)
    pushed(env, 20)
    env.unwrapped.reset()
    blind, *later = pushed(env, 10)
    assert not blind["certified"] and not blind["steps"] and "reset past the wrapper" in blind["reason"]
    assert all(command["certified"] and not command["alarms"] for command in later)


def test_it_goes_on_learning_when_stepped_beyond_a_time_limit():
    env = guarded(TimeLimit(Slider(), 1))
    env.reset(seed=0)
    assert pushed(env, 20)[-1]["certified"]


def test_inputs_beyond_the_action_space_are_warned_of():
    with pytest.warns(UserWarning, match="forecast.inputs reaches .* beyond the action space"):
        guarded(Slider(), radius=0.8)
