"""The one place where labelled arrays, from a file or from memory, get their roles, their clock and their order."""
