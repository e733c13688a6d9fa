"""Other people's simulators: outside signals, OEDISI and outside grids."""
