"""Simulated data, for trying xdims and for testing code that uses it."""

from xdims.testing.simulate import simulated_session

__all__ = ["simulated_session"]
