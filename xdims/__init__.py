"""Neuroscience and behaviour files as labelled, lazy xarray Datasets."""

import lazy_loader

from xdims import accessor as _accessor  # noqa: F401  (registers .xd)

# __init__.pyi declares the public names. Each loads on first use, so importing xdims is cheap.
_declared, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "__version__":
        from importlib.metadata import version

        return version("xdims")
    return _declared(name)
