"""Inputs and outputs of latent state-space models, and the rule by which masks enter them.

N counts features, K latents and L states. Fitting parameters belongs to modelling packages.
"""

from xdims.latent.filtering import (
    information_filter,
    information_smoother,
    lift,
    observation_information,
    project,
)
from xdims.latent.inputs import observations
from xdims.latent.outputs import marginal_std, posterior, select_latents, state_dim

__all__ = [
    "information_filter",
    "information_smoother",
    "lift",
    "marginal_std",
    "observation_information",
    "observations",
    "posterior",
    "project",
    "select_latents",
    "state_dim",
]
