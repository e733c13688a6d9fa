"""A feeder that is read once and run many times, by voltfed's controllers or by the caller."""
