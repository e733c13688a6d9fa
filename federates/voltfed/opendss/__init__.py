"""The only code that imports opendssdirect."""
