"""The chosen curves of a search, with a covariance that allows for the search.

Write them in the coordinates of the largest candidate, which the data did not choose, and let d be
their difference from that candidate's estimate. Then

    V = V_largest + d d′        on the largest candidate's degrees of freedom

An error is at most |t| standard errors of the largest candidate, plus |d|. By the Cauchy–Schwarz
inequality that is at most √(t² + 1) of these standard errors, so a 95% interval covers about 91% or
more, whatever the search did. It was derived for this package.
"""

import numpy as np

from agcm.engine.vcov.asymptotic import Asymptotic
from agcm.support.linalg import Array, column_sizes


class AfterSearch(Asymptotic):
    def __init__(self, largest: Asymptotic, chosen: Array) -> None:
        """``chosen`` is in the design coordinates of the largest candidate."""
        self.to_design = largest.to_design
        sizes = column_sizes(self.to_design.T)  # the coefficients can be in very different units
        difference = (chosen - largest.design_coef) / sizes
        d = np.linalg.lstsq(self.to_design / sizes[:, None], difference, rcond=None)[0]
        self.coef, self.cov = largest.coef + d, largest.cov + np.outer(d, d)
        self.design_coef, self.reference, self._largest = chosen, largest.reference, largest
        self.is_known, self.free, self.lost = largest.is_known, largest.free, largest.lost
        self.cells_per_row = largest.cells_per_row

    def row_variances(self, L: Array) -> Array:
        return self._largest.row_variances(L)

    def f_reference(self, L: Array, stated: Array) -> tuple[Array, Array]:
        return self._largest.f_reference(L, stated)
