"""From one problem to a batch: every solver is written for a single one, and `vmap` does the rest."""
