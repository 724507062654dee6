"""Out-of-core linear algebra on lazy matrices. Nothing here knows about DMD."""
