"""A file for each kind of decision."""
