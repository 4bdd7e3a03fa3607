"""Regression on rows that stay at their sites, for smooth losses and for those with a kink."""

from agent_service.problems.regression.predicting import predict
from agent_service.problems.regression.problem import Regression

__all__ = ["Regression", "predict"]
