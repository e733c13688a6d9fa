"""The feeder as plain arrays and a graph, and its partition into regions."""
