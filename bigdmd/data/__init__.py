"""Snapshots, the zarr formats, and readers of other files."""
