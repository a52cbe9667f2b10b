"""A factor's value on tidy rows, and on new ones."""

from __future__ import annotations

import ast
import importlib
import types
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from agcm.data.columns import Labels, Values, as_array, as_labels, joined, objects
from agcm.data.labels import match_levels
from agcm.design.formula.conditions import check_conditions
from agcm.design.formula.factors import PROVIDED, Factor, Module, Variable
from agcm.design.formula.parsing import reason
from agcm.design.formula.syntax import uses_operator
from agcm.errors import AGCMError, DataError, ModelError
from agcm.support.linalg import Array
from agcm.support.wording import listing, nearest, show


class _Categorical(NamedTuple):
    """Stands for patsy's C() while a factor is evaluated, and keeps its arguments."""

    data: object
    contrast: object = None
    levels: Iterable[Hashable] | None = None


class _Reference(NamedTuple):
    """Stands for patsy's Treatment() in a pickle, which would refuse that."""

    reference: Hashable


class Evaluator:
    """A factor, with whatever it learnt from the rows that it was built on: means, knots, levels.

    patsy's record of those cannot be pickled, so it is rebuilt from the rows after unpickling.

    Attributes
    ----------
    value : Labels or array of shape (rows, columns)
        The factor on those rows.
    contrast
        The coding given to C(). A pickle keeps only its reference.
    lengths
        How many observations each row stands for, if the factor is to learn from those.
    """

    def __init__(self, factor: Factor, inputs: list[Values], lengths: Array | None = None) -> None:
        self.factor, self.inputs, self.lengths = factor, inputs, lengths
        self.contrast: object = None
        self._memory: dict[str, Any] | None = None
        value = self._evaluate(inputs)
        self.value = value.without_unused() if isinstance(value, Labels) else value
        check_conditions(factor.tree, self.part, factor.spell, factor.is_response)

    def __getstate__(self) -> dict[str, Any]:
        contrast = self.contrast
        if self.has_other_coding:
            contrast = types.SimpleNamespace(reference=getattr(contrast, "reference", None))
        elif contrast is not None:
            contrast = _Reference(getattr(contrast, "reference", None))
        return self.__dict__ | {"_memory": None, "contrast": contrast}

    def __call__(self, inputs: list[Values]) -> Values:
        """The factor on new rows. Labels are coded by the levels of ``value``."""
        new = self._evaluate(inputs) if self.factor.plain else self._evaluate_with_original(inputs)
        if isinstance(self.value, Labels):
            new = new if isinstance(new, Labels) else as_labels(pd.Series(new[:, 0]))
            return conform(new, self.value.levels, self.factor.label)
        return new

    @property
    def takes_new_rows(self) -> bool:
        """False for code such as ``x - x.mean()``, as one more row shows."""
        if self.factor.plain:
            return True
        inputs = [x[np.array([as_array(x).argmax()])] for x in self.inputs]
        try:
            self._evaluate_with_original(inputs)
        except AGCMError:
            return False
        return True

    def refusal_of_new_rows(self) -> ModelError:
        return ModelError(
            f"The term {show(self.factor.label)} depends on all rows at once, so it has no value "
            "for new ones.",
            "Use center() or standardize(), or make it a column first.",
        )

    @property
    def by_variable(self) -> dict[Variable, Values]:
        """``inputs``, each under the variable that it is."""
        return dict(zip(self.factor.variables, self.inputs, strict=True))

    def part(self, node: ast.AST) -> Array:
        """A part of the code, on the rows that the factor learnt from."""
        code, data = patsy.EvalFactor(f"({ast.unparse(node)})"), _as_data(self.learnt_on)
        with np.errstate(all="ignore"):
            return np.asarray(code.eval(self._learn(code, data), data))

    @property
    def learnt_on(self) -> list[Values]:
        if self.lengths is None:
            return self.inputs
        return [x[np.arange(len(x)).repeat(self.lengths)] for x in self.inputs]

    def reference_level(self) -> Hashable:
        """The level that C(x, Treatment(...)) names, or None."""
        wanted = getattr(self.contrast, "reference", None)
        if wanted is None or not isinstance(self.value, Labels):
            return None
        levels = self.value.levels.tolist()
        (position,) = match_levels([wanted], levels)
        if position >= 0:
            return levels[position]
        if isinstance(wanted, int) and -len(levels) <= wanted < len(levels):
            return levels[wanted]  # a position, as patsy allows
        raise ModelError(
            f"The reference {show(wanted)} is not a level of {show(self.factor.label)}.",
            nearest(wanted, levels),
        )

    @property
    def has_other_coding(self) -> bool:
        """Whether C() was given a coding other than the usual one."""
        usual = patsy.builtins.Treatment
        is_usual = self.contrast is usual or type(self.contrast) in (usual, _Reference)
        return self.contrast is not None and not is_usual

    def _evaluate_with_original(self, inputs: list[Values]) -> Values:
        """Evaluate new rows together with the original ones, whose values must not change.

        Code such as ``x - x.mean()`` would otherwise silently take a new mean from the new rows.
        """
        n = len(self.value)
        both = self._evaluate([joined(pair) for pair in zip(self.inputs, inputs, strict=True)])
        if isinstance(both, Labels) and isinstance(self.value, Labels):
            before, after = self.value.levels[self.value.codes], both.levels[both.codes[:n]]
            unchanged = np.array_equal(before, after)
        elif isinstance(both, Labels) or isinstance(self.value, Labels):
            return both[n:]
        else:
            noise = 1e-10 * np.abs(self.value[np.isfinite(self.value)]).max(initial=0)
            unchanged = np.allclose(both[:n], self.value, rtol=0, atol=noise)
        if not unchanged:
            raise self.refusal_of_new_rows()
        return both[n:]

    def _evaluate(self, inputs: list[Values]) -> Values:
        if self.factor.code in ("_0", "C(_0)"):
            return inputs[0] if isinstance(inputs[0], Labels) else inputs[0][:, None]
        try:
            with np.errstate(all="ignore"):
                code = patsy.EvalFactor(self.factor.code)
                if self._memory is None:
                    self._memory = self._learn(code, _as_data(self.learnt_on))
                return self._tidy(code.eval(self._memory, _as_data(inputs)), inputs[0])
        except AGCMError:
            raise
        except Exception as error:  # a formula is arbitrary Python
            label = self.factor.label
            advice = "Check the term, and that its columns hold values that it accepts."
            if uses_operator(self.factor.tree, ast.BitXor):
                advice = f"A power is written with **, as in {label.replace('^', '**')}."
            raise ModelError(f"Cannot compute {show(label)}: {reason(error)}.", advice) from None

    def _learn(self, code: patsy.EvalFactor, data: dict[str, pd.Series]) -> dict[str, Any]:
        names = {
            name: importlib.import_module(value.name) if isinstance(value, Module) else value
            for name, value in self.factor.names.items()
        }
        memory: dict[str, Any] = {}
        namespace = patsy.EvalEnvironment([names, PROVIDED, {"C": _Categorical}])
        for step in range(code.memorize_passes_needed(memory, namespace)):
            code.memorize_chunk(memory, step, data)
            code.memorize_finish(memory, step)
        return memory

    def _tidy(self, result: Any, given: Values) -> Values:
        categorical = result if isinstance(result, _Categorical) else None
        result = categorical.data if categorical else result
        if np.ndim(result) not in (1, 2) or len(result) != len(given):
            raise ValueError("it does not give one value for each row")
        is_number = np.asarray(result).dtype.kind in "iuf" and not hasattr(result, "cat")
        if categorical is None and is_number and not isinstance(result, pd.Categorical):
            return np.asarray(result, float).reshape(len(given), -1)
        if np.asarray(result).dtype.kind == "c":
            raise ValueError("its values are complex")
        if self.factor.plain and isinstance(given, Labels):
            labels = given  # which keeps the order of the levels
        else:
            labels = as_labels(pd.Series(result))
        if categorical and categorical.levels is not None:
            labels = conform(labels, objects(list(categorical.levels)), self.factor.label)
        self.contrast = categorical.contrast if categorical else None
        return labels


def conform(labels: Labels, levels: Array, name: object) -> Labels:
    """``labels`` coded by a model's ``levels``, among which they must all be."""
    labels = labels.without_unused()
    positions = np.array(match_levels(labels.levels.tolist(), levels.tolist()), int)
    if (positions < 0).any():
        raise DataError(
            f"{show(name)} has {listing(labels.levels[positions < 0])}, which the model has not "
            "seen.",
            f"Its levels are {listing(levels, 12)}.",
        )
    return labels.recode(positions, levels)


def _as_data(inputs: list[Values]) -> dict[str, pd.Series]:
    return {f"_{i}": _as_series(values) for i, values in enumerate(inputs)}


def _as_series(values: Values) -> pd.Series:
    if isinstance(values, Labels):
        return pd.Series(values.levels.tolist()).take(values.codes).reset_index(drop=True)
    return pd.Series(values, copy=True)
