"""Other programs' files, one module to a format. Each lists labelled arrays, or writes them."""
