"""Simulated data, for trying xdims and for testing code that uses it."""

from xdims.testing.simulate import simulated_clicks_session, simulated_session

__all__ = ["simulated_clicks_session", "simulated_session"]
