"""The two plants of Zhang, Niazi, Chong, Johansson and Alanwar, "Data-Driven Nonconvex Reachability Analysis using
Exact Set Propagation". streamreach finds them, and those of others, in the entry point group "streamreach.plants".
"""

from .lti import GAMMA, LTI, PHI
from .polynomial import POLYNOMIAL
from .simulator import Simulator

__all__ = ["GAMMA", "LTI", "PHI", "POLYNOMIAL", "Simulator"]
