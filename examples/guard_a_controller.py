"""Put the guard between a reckless driver and a rover."""

import numpy as np
from streamreach_simulators import ROVER

from streamreach import Monitor, load_config

monitor, rng = Monitor(load_config(ROVER.guarded_config())), np.random.default_rng(0)
x, commands = ROVER.first_state(rng), []
for k in range(150):
    commands.append(monitor.guard(x, ROVER.wish(x, k, rng)).command)
    x = ROVER.respond(x, np.array(commands[-1]["u"]), rng)

print(f"of 150 inputs, {sum(command['certified'] for command in commands)} were certified")
print(f"the guard changed {sum(command['changed'] for command in commands)}")
