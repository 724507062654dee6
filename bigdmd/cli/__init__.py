"""The `bigdmd` command: parse, call the library, print."""
