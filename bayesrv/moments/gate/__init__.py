"""One gate's moments from its I/Q, in pure JAX. Powers are in units of the noise.

`model` is the law of the samples. `fit` finds the Gaussian spectrum that suits them best over a
`background`: `search` lists the velocities worth trying, `aliases` weighs them, and each `step`
weighs the spectra in the `tables`. That reference filters the samples, `summary` says what they
then show, and `estimate` turns it into moments and errors.

Each costly part is one of the `stages`, which run only on the gates that are due. It may import
`radar`.
"""

import numpy as np
from jaxtyping import Array

AnyArray = Array | np.ndarray
"""The arrays in this package's records: JAX's inside a stage, and NumPy's between stages."""
