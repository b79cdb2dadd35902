"""The version of jaxquad, and that of jaxlib for the few places that work around one."""

import jaxlib

JAXQUAD = "0.4.0"
JAXLIB = tuple(map(int, jaxlib.__version__.split(".")[:2]))
