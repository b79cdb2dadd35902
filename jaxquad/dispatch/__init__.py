"""Economic dispatch with transmission losses. Power is in MW, and a period is an hour."""

from jaxquad.dispatch._schedule import Dispatch, repair, solve
from jaxquad.dispatch._system import System

__all__ = ["Dispatch", "System", "repair", "solve"]
