"""The array types of the package's signatures."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Array32 = NDArray[np.float32]
Flags = NDArray[np.bool_]
Indices = NDArray[np.int64]

Arrays = Mapping[str, NDArray[Any]]
