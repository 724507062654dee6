"""Choosing a model: hold out, judge, search, diagnose; and the pipeline on top."""
