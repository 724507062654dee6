"""Our zarr formats: tiles, checksums and atomic writes."""
