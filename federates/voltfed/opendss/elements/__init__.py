"""The engine's loads, generators, PV and storage: what each would do, and how it is commanded."""
