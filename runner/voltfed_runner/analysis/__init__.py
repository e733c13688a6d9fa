"""The numerical methods behind the planner's studies, on a plant in a given state."""
