"""Projects a million points onto the Earth, and differentiates a height."""

import time

import jax
import jax.numpy as jnp

import jaxquad as jq

jax.config.update("jax_enable_x64", True)

COUNT = 1_000_000
wgs84 = jq.Quadric.ellipsoid([0, 0, 0], [6378137, 6378137, 6356752.3142452])
points = 5e6 * jax.random.normal(jax.random.key(0), (COUNT, 3))


def timed():
    start = time.perf_counter()
    nearest = jq.project(points, wgs84).block_until_ready()
    return nearest, time.perf_counter() - start


nearest, first_call = timed()
seconds = min(timed()[1] for _ in range(5))
print(f"{COUNT:,} points onto the WGS84 ellipsoid, on {jax.devices()[0].device_kind}")
print(f"  backend: {jq.backend()}")
print(f"  largest residual: {jnp.abs(wgs84(nearest)).max():.1e}")
print(f"  rate: {COUNT / seconds / 1e6:.1f} million points per second")
print(f"  first call, with compilation: {first_call:.1f} s")

deep = jnp.array([40_000.0, 0, 0])
height, up = jax.value_and_grad(jq.signed_distance)(deep, wgs84)
print(f"The point {deep} is {-height:.6f} m below the surface")
print(f"  gradient of its height: {up}")
