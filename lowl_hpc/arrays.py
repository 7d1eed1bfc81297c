"""Type names shared by the whole package."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Flags = NDArray[np.bool_]

# What products and checkpoints hold: arrays, numbers, strings, distributed matrices and further trees.
Tree = dict[str, Any]
