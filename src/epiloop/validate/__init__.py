"""Checks of the method, and of a run against what it did not see. Each returns `Results`."""

from epiloop.validate._backtest import backtest
from epiloop.validate._outside import evidence, serology
from epiloop.validate._studies import holdout, recovery, sensitivity

__all__ = ["backtest", "evidence", "holdout", "recovery", "sensitivity", "serology"]
