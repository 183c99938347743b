"""Array types for annotations. They name the elements for the reader: NumPy's own typing of
element types changes from release to release."""

from typing import Any

from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]
