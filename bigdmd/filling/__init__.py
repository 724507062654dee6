"""Filling the values that a record lacks here and there, before it is compressed."""
