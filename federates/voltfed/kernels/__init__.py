"""The loops of the interior-point method, which run as machine code."""
