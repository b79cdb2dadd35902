"""Solvers. Each takes one problem, already shifted and weighted, and returns an `Outcome`."""
