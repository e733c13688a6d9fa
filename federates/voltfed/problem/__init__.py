"""What is optimised: the decisions, the limits and the costs."""
