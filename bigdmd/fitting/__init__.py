"""From snapshots to a model: compress, lift, solve, and choose the regularisation."""
