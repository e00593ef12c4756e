"""Simulated plants: the two of Zhang, Niazi, Chong, Johansson and Alanwar, "Data-Driven Nonconvex Reachability Analysis
using Exact Set Propagation", a pendulum, a cart-pole, a rover and a glider. streamreach finds them, and those of
others, in the entry point group "streamreach.plants".
"""

from .cartpole import CARTPOLE
from .glider import GLIDER
from .lti import GAMMA, LTI, PHI
from .pendulum import PENDULUM
from .polynomial import POLYNOMIAL
from .rover import ROVER
from .simulator import Simulator

__all__ = ["CARTPOLE", "GAMMA", "GLIDER", "LTI", "PENDULUM", "PHI", "POLYNOMIAL", "ROVER", "Simulator"]
