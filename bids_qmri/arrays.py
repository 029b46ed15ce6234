"""Names for the kinds of array that pass between modules."""

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.floating]
Mask = NDArray[np.bool_]
Values = FloatArray | float  # one number, or one for each voxel
