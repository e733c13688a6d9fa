"""The grid, the CC and the RCs as parties, and the transports that join them."""
