"""Lower bounds on the objective over a set, from the multipliers of a local method."""
