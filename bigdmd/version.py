"""The version. It is not in the package's root, since that imports from every folder and so none may import it."""

VERSION = "0.3.0"
