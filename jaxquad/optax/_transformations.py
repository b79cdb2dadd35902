"""The projection of a pytree, and the two gradient transformations."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxquad._api.project import project
from jaxquad._numerics import epsilon, finite_or
from jaxquad._problem.outcome import Method
from jaxquad._sets import inputs
from jaxquad._sets.base import Region
from jaxquad._sets.inputs import ArrayLike
from jaxquad._tolerances import default_tolerance
from jaxquad.optax import _forces
from jaxquad.optax._landing import Target, update_toward
from jaxquad.optax._vectors import map_vectors, require_fit

Tree = TypeVar("Tree")


def projection_quadric(tree: Tree, quadric: Region) -> Tree:
    """Minimizes `|p - tree|**2` over pytrees `p` on `quadric`, like `optax.projections`.

    The whole pytree is one vector: its leaves, flattened, in the order of `jax.tree.leaves`. Any
    other set that `project` takes works too. If the projection fails, every entry is NaN.

    Examples:
        >>> tree = {"a": jnp.array([3.0]), "b": jnp.array([4.0])}
        >>> on_circle = jq.optax.projection_quadric(tree, jq.Quadric.sphere([0, 0], 1))
        >>> print(on_circle["a"], on_circle["b"])
        [0.6] [0.8]
    """
    require_fit(quadric, None)
    points = map_vectors(functools.partial(project, region=quadric), quadric, None, tree)
    return _like(tree, points)


def constrain(
    optimizer: optax.GradientTransformation | optax.MultiSteps,
    region: Region,
    *,
    axis: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Makes `optimizer` minimize over `region`: it ends where no feasible move lowers the loss.

    The optimizer sees only the part of the gradient that the constraints do not bear, and its
    step is projected onto the set. Its state is unchanged, and further arguments reach it.

    Args:
        optimizer: Any that follows the gradient, such as SGD, momentum, Adam or AdamW.
        region: A set that `project` takes. If a projection fails, its updates are NaN.
        axis: `None` makes the parameters one vector, as for `projection_quadric`. An integer
            keeps each vector along that axis of each leaf on the set; or on its own set of a batch.

    Examples:
        >>> import optax
        >>> optimizer = jq.optax.constrain(optax.adam(0.1), jq.Quadric.sphere([0, 0], 1))
        >>> params = jnp.array([1.0, 0.0])
        >>> state, gradient = optimizer.init(params), jnp.array([-3.0, -4.0])
        >>> for _ in range(200):
        ...     updates, state = optimizer.update(gradient, state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> print(params.round(3))
        [0.6 0.8]
    """
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"`optimizer` must be an optax optimizer; got {type(optimizer).__name__}.")
    require_fit(region, axis)
    inner = optax.with_extra_args_support(optimizer)

    def update(
        updates: Any, state: optax.OptState, params: Any = None, **extra_args: Any
    ) -> tuple[Any, optax.OptState]:
        gradients, trained = updates, _trained("constrain", updates, params)
        if not jax.tree.leaves(trained):
            return inner.update(gradients, state, params, **extra_args)
        resolution = max(epsilon(inputs.common_dtype([a])) for a in jax.tree.leaves(trained))

        def split(point: Array, gradient: Array) -> tuple[Array, Array]:
            # What is not finite reaches the optimizer as it came: it may know what to do.
            free, pressure = _forces.split(point, -finite_or(gradient, 0), region, resolution)
            return jnp.where(jnp.isfinite(gradient), -free, gradient), pressure

        tangents, pressure = map_vectors(split, region, axis, trained, gradients)
        steps, new_state = inner.update(_like(gradients, tangents), state, params, **extra_args)

        # A step that the optimizer has rescaled may lead away from an inequality that the gradient
        # presses against. So the outward part of the step for the whole gradient is added back. For
        # SGD, the sum is then exactly its usual step.
        def press(step: Array, whole_step: Array, pressure: Array) -> Array:
            return step + _forces.along_pressure(whole_step - step, pressure, region)

        if _forces.bears_pressure(region):
            whole_steps, _ = inner.update(gradients, state, params, **extra_args)
            steps = map_vectors(press, region, axis, steps, whole_steps, pressure)
        is_finite = jnp.all(jnp.stack([jnp.isfinite(a).all() for a in jax.tree.leaves(gradients)]))
        return _projected(region, axis, trained, steps, ~is_finite), new_state

    return optax.GradientTransformationExtraArgs(inner.init, update)


def keep_params_on(
    region: Region,
    *,
    axis: int | None = None,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
) -> optax.GradientTransformation:
    """Changes the updates so that the updated parameters lie on `region`. Put it last in a chain.

    After SGD, with or without momentum, this is projected gradient descent. After an optimizer
    that rescales each coordinate, such as Adam, it is right only for a `Box`: use `constrain`.

    Args:
        region: As for `constrain`.
        axis: As for `constrain`.
        method: As for `project`.
        tol: As for `project`.
        max_steps: As for `project`.

    Examples:
        >>> import optax
        >>> circle = jq.Quadric.sphere([0, 0], 1)
        >>> optimizer = optax.chain(optax.sgd(1), jq.optax.keep_params_on(circle))
        >>> params = jnp.array([1.0, 0.0])
        >>> updates, _ = optimizer.update(jnp.array([-2.0, -4.0]), optimizer.init(params), params)
        >>> print(optax.apply_updates(params, updates))
        [0.6 0.8]
    """
    require_fit(region, axis)
    options = {"method": method, "tol": tol, "max_steps": max_steps}

    def update(
        updates: Any, state: optax.OptState, params: Any = None
    ) -> tuple[Any, optax.OptState]:
        trained = _trained("keep_params_on", updates, params)
        if not jax.tree.leaves(trained):
            return updates, state
        return _projected(region, axis, trained, updates, False, **options), state

    return optax.GradientTransformation(lambda params: optax.EmptyState(), update)


def _trained(name: str, updates: Any, params: Any) -> Any:
    """The parameters but for those whose update is None: these are frozen, and unconstrained."""
    if params is None and jax.tree.leaves(updates):
        raise ValueError(f"`{name}` needs the current parameters: pass `params` to `update`.")
    if params is None:
        return updates
    return jax.tree.map(
        lambda u, p: None if u is None else p, updates, params, is_leaf=lambda u: u is None
    )


def _projected(
    region: Region, axis: int | None, params: Any, steps: Any, may_skip: Any, **options: Any
) -> Any:
    """The updates that take `params` to the projection of `params + steps`.

    A step of 0 leaves a point on the set as it is; and any point, if the optimizer `may_skip`.
    """

    def aim(point: Array, step: Array) -> Target:
        target = project(point + step, region, **options)
        noise = default_tolerance(point.dtype) * jnp.max(jnp.abs(point), axis=-1, keepdims=True)
        is_there = jnp.all(jnp.abs(target - point) <= noise, axis=-1, keepdims=True)
        stays = jnp.all(step == 0, axis=-1, keepdims=True) & (is_there | may_skip)
        return Target.on(region, target).or_unmoved(stays, point)

    targets = map(Target, *map_vectors(aim, region, axis, params, steps))
    leaves, structure = jax.tree.flatten(params)
    return jax.tree.unflatten(structure, map(update_toward, leaves, targets))


def _like(tree: Any, leaves: list[Array]) -> Any:
    """`leaves` in the structure of `tree`, and in its dtypes where those are floats."""

    def cast(leaf: Array, model: Any) -> Array:
        dtype = jnp.result_type(model)
        return leaf.astype(dtype) if jnp.issubdtype(dtype, jnp.floating) else leaf

    models, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, map(cast, leaves, models))
