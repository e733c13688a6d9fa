"""A file for each kind of limit."""
