"""The spectrum of a record: Welch's estimate and spectral POD, from a compression."""
