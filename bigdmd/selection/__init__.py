"""Choosing a model: folds, candidates, a scorer, a search and a rule for picking; and the pipeline on top."""
