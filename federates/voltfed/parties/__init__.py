"""The grid, the CC and the RCs: plain objects that turn messages into messages."""
