"""Changes to plaza2 that this campaign must catch."""

MUTANTS = []
