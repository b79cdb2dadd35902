"""The convex method: a conic interior-point method, its polish, and its derivative.

`program` states a convex problem as they see it, and `solver` runs them on a `Problem`.
"""
