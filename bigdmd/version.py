"""The version. It is not in the package's root, since that imports from every folder and so none may import it."""

# Workers must have the client's, and only it resumes a run. So raise it when what tasks pass or keep changes.
VERSION = "0.3.1"
