"""Pictures, with matplotlib. Each function takes ``ax=`` and returns it, but for `overview`."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
