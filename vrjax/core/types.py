"""Names for pytrees, arrays, and what users hand in."""

from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np
import numpy.typing as npt

if TYPE_CHECKING:
    from scipy import sparse

PyTree: TypeAlias = Any  # of any structure, which no static type can describe
# For code that takes or gives either. The two libraries' types have too little in common to check it by their union.
NumpyOrJax: TypeAlias = Any
# SciPy is slow to import, so its types are named in strings, which `|` does not take.
SciPyMatrix: TypeAlias = Union["sparse.sparray", "sparse.spmatrix"]
Matrix: TypeAlias = Union[np.ndarray, "sparse.csr_array"]
Data: TypeAlias = npt.ArrayLike | SciPyMatrix  # not yet checked: also a JAX array, a data frame or nested lists
