"""Held-out forecasts of a model, and the error curves, the blend and the intervals that follow from them."""
