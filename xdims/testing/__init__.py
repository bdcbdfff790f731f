"""Simulated and generated data, for trying xdims and for testing code that uses it."""

from xdims.testing.simulate import simulated_clicks_session, simulated_session
from xdims.testing.strategies import datasets

__all__ = ["datasets", "simulated_clicks_session", "simulated_session"]
