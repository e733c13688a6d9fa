"""Names for the array types that the signatures use."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

Checkpoint = dict[str, np.ndarray]
"""Numeric arrays by name, from which the run goes on. ``checkpoint["step"]`` is the next step."""
