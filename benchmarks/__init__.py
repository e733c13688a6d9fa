"""voltfed's speed and memory, each figure a ratio to a baseline in the same run."""
