"""Simulated and generated data, for trying xdims and for testing code that uses it."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
