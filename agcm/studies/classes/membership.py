"""The covariates that predict a subject's class."""

from typing import cast

import numpy as np

from agcm.data.table import Table, name_rows
from agcm.design.formula.coding import Coding
from agcm.design.formula.factors import read_factor
from agcm.design.formula.parsing import parse_right_side
from agcm.design.formula.variables import Variables
from agcm.design.mean.design import Design
from agcm.design.regressors import FormulaRegressors
from agcm.design.specify.variation_arguments import formula_regressors
from agcm.errors import DataError, ModelError
from agcm.support.wording import listing, show


def read_membership(design: Design, text: object) -> FormulaRegressors | None:
    if text is None:
        return None
    if not isinstance(text, str):
        raise ModelError(f"membership must be a right side, such as 'age + sex', not {show(text)}.")
    panel, table = design.panel, cast(Table, design.variation.table)
    codes = (code for term in parse_right_side(text)[0] for code in term)
    factors, variables = {code: read_factor(code, table, {}) for code in codes}, Variables(table)
    for name, gaps in variables.gaps(factors.values()).items():
        if gaps[panel.rows].any():
            rows = name_rows(table.frame.index, np.sort(panel.rows[gaps[panel.rows]]))
            raise DataError(
                f"membership uses {show(name)}, which is missing in {rows}.",
                "Fill it in, or leave those rows out of the data.",
            )
    coding = cast(Coding, design.coding)
    regressors = formula_regressors(text, "membership", factors, variables, coding)
    values = regressors.observed(panel)
    varies = (np.abs(values - values[panel.starts[panel.subject]]) > 1e-9).any(axis=1)
    if varies.any():
        raise DataError(
            f"A subject has one class, and membership={show(text)} changes within subject "
            f"{listing(panel.subjects[np.unique(panel.subject[varies])])}.",
            "Use a column that has one value for each subject, such as that at baseline.",
        )
    return regressors
