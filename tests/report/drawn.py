"""Reading values back from a figure."""

import numpy as np


def band_of(axes):
    """The times that have a band, and its low and its high bound at each."""
    (band,) = axes.collections
    corners = np.vstack([path.vertices for path in band.get_paths()])
    times, places = np.unique(corners[:, 0], return_inverse=True)
    low, high = np.full(len(times), np.inf), np.full(len(times), -np.inf)
    np.minimum.at(low, places, corners[:, 1])
    np.maximum.at(high, places, corners[:, 1])
    return times, low, high
