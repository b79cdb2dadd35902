"""The signed distance between two ellipsoids. docs/method.md derives it."""
