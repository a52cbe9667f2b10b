"""Covariates that a subject's group determines, such as a 0/1 column ``treated`` beside ``arm``.

At its average, such a covariate would make every subject half treated, and erase the effect of
``treated:post``. So in each group's curve it takes the value that it has in that group. The same
goes for the levels of any other factor that are set side by side.
"""

import numpy as np

from agcm.data.columns import Values, as_array
from agcm.design.formula.evaluator import Evaluator
from agcm.design.formula.factors import WHOLE, Variable
from agcm.errors import AGCMError
from agcm.support.linalg import Array, one_of_each

# A factor's variables that have one value in each group, with those. It may have the WHOLE too.
ByGroup = dict[Variable, Values]


def find_group_functions(factor: Evaluator, group: Array) -> ByGroup:
    """``group`` has a code for each of the factor's rows."""
    member = one_of_each(group, int(group.max()) + 1)
    found: ByGroup = {}
    for variable, values in factor.by_variable.items():
        x = as_array(values)
        if (x[member] != x[0]).any() and np.array_equal(x[member][group], x):
            found[variable] = values[member]
    if len(found) == len(factor.inputs):
        return found | {WHOLE: factor.value[member]}
    try:
        for g in range(len(member) if found else 0):
            factor.given({key: x[g : g + 1] for key, x in found.items()})
    except AGCMError:  # a term such as (x - x.mean()) * z cannot be given other values
        return {}
    return found
