"""The version of jaxlib, for the few places that work around one."""

import jaxlib

JAXLIB = tuple(map(int, jaxlib.__version__.split(".")[:2]))
