"""Logs of real decisions: read and simulate them, raise an alarm on them, and fit a problem to them."""

from anticq_gym.logs._detect import Detection, detect
from anticq_gym.logs._fit import Fit, FitWarning, fit
from anticq_gym.logs._likelihood import log_likelihood
from anticq_gym.logs._log import Log
from anticq_gym.logs._read import read_log
from anticq_gym.logs._simulate import simulate_log

__all__ = ["Detection", "Fit", "FitWarning", "Log", "detect", "fit", "log_likelihood", "read_log", "simulate_log"]
