"""Spans of time: plain Datasets with ``start_time`` and ``stop_time`` on ``interval``."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
