"""Apart from the package's root, which imports from every folder."""

VERSION = "0.3.0"
