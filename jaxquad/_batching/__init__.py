"""From one problem to a batch: solvers are written for one, and `vmap` does the rest."""
