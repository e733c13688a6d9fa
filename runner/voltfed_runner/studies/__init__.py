"""Questions that take many runs or power flows to answer, with one file for each."""
