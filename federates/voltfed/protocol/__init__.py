"""What the parties say to each other: topics, timing, and a type for each message."""
