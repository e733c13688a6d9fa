"""A file for each term of the cost."""
