"""One process of a built folder: its config, its status, and its entry point."""
