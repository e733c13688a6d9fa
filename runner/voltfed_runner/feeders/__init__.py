"""Feeders beyond the bundled ones: fetched, composed from public models, or synthetic."""
