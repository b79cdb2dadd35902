"""The public verbs: they check arguments, pose one problem per batch entry, and call a solver."""
