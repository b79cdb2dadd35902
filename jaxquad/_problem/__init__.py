"""What solvers take and return: an objective, quadrics, bounds and rows. No solver lives here."""
