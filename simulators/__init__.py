"""Simulated plants: the two of Zhang, Niazi, Chong, Johansson and Alanwar, "Data-Driven Nonconvex Reachability Analysis
using Exact Set Propagation", a pendulum, a cart-pole, a rover, a glider and a robot with a scanner. streamreach finds
them, and those of others, in the entry point group "streamreach.plants".
"""

from .cartpole import CARTPOLE
from .glider import GLIDER
from .lti import GAMMA, LTI, PHI
from .pendulum import PENDULUM
from .polynomial import POLYNOMIAL
from .rover import ROVER
from .scanner import SCANNER
from .simulator import Simulator

__all__ = ["CARTPOLE", "GAMMA", "GLIDER", "LTI", "PENDULUM", "PHI", "POLYNOMIAL", "ROVER", "SCANNER", "Simulator"]
