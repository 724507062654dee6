"""Telling which arrays and columns are the states, the inputs, the outputs, the time and the parameters."""
