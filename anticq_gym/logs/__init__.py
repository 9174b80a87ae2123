"""Logs of real decisions: read or simulate them, fit a problem to them, and raise an alarm on them."""

from anticq_gym.logs._calibrate import calibrate
from anticq_gym.logs._detect import Detection, detect
from anticq_gym.logs._events import simulate_log
from anticq_gym.logs._first_model import first_model
from anticq_gym.logs._fit import Fit, FitWarning, fit
from anticq_gym.logs._likelihood import log_likelihood
from anticq_gym.logs._log import Log
from anticq_gym.logs._read import read_log
from anticq_gym.logs._reading._notes import LogWarning

__all__ = [
    "Detection",
    "Fit",
    "FitWarning",
    "Log",
    "LogWarning",
    "calibrate",
    "detect",
    "first_model",
    "fit",
    "log_likelihood",
    "read_log",
    "simulate_log",
]
