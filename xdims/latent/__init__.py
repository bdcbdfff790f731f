"""Inputs and outputs of latent state-space models, and the rule by which masks enter them.

N counts features, K latents and L states. Fitting parameters belongs to modelling packages.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
