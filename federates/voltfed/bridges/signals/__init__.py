"""The grid's exchange with other people's federates, in their keys, types and units."""
