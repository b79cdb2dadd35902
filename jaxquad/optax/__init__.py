"""Keeping parameters on a set while optax trains them."""

from jaxquad.optax._transformations import constrain, keep_params_on, projection_quadric

__all__ = ["constrain", "keep_params_on", "projection_quadric"]
