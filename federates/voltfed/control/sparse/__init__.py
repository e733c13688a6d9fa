"""A sparse symmetric factorisation that stops at an area's border."""
