"""Other programs' files: each reader lists the arrays in one, and `interpret` gives them roles."""
