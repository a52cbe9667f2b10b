"""Labels of groups and factors: their spellings, and whether a subject's rows agree on them."""

from collections.abc import Collection, Hashable

import numpy as np

from agcm.data.columns import Labels
from agcm.data.text import clean, folded
from agcm.errors import DataError, warn
from agcm.support.linalg import Array
from agcm.support.wording import count, listing, show

# What programs write for a missing value. "None" (a treatment) and "Na" (sodium) are left out.
_MISSING_MARKS = frozenset(["NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "."])


def case_variants(labels: Labels) -> list[list[int]]:
    """Sets of levels that differ only in case, character width or a final full stop."""
    if len(labels.levels) < 2 or not isinstance(labels.levels[0], str):
        return []
    texts = list(map(folded, labels.levels))
    if len(set(texts)) == len(texts):
        return []
    classes: dict[str, list[int]] = {}
    for position, text in enumerate(texts):
        classes.setdefault(text, []).append(position)
    return [members for members in classes.values() if len(members) > 1]


def warn_of_labels(labels: Labels, column: object, named: Collection[str] = ()) -> None:
    """Warn of a model's levels that may be mistakes, unless the user has ``named`` them."""
    _warn_of_missing_marks(labels, column, named)
    _warn_of_case(labels, column, named)


def _warn_of_missing_marks(labels: Labels, column: object, named: Collection[str]) -> None:
    if labels.levels.dtype != object:
        return
    marks = sorted(_MISSING_MARKS.intersection(labels.levels).difference(named))
    if marks:
        rows = int(np.isin(labels.codes, np.flatnonzero(np.isin(labels.levels, marks))).sum())
        name = f"data[{show(column)}]"
        warn(
            f"Column {show(column)} has {listing(marks)} in {count(rows, 'row')}, which is used as "
            "a label like any other, not as a missing value.",
            f"If it means missing, first run {name} = {name}.mask({name}.isin({marks})). If it is "
            "a real label, rename it.",
        )


def _warn_of_case(labels: Labels, column: object, named: Collection[str]) -> None:
    variants = [labels.levels[members].tolist() for members in case_variants(labels)]
    unclear = [level for levels in variants if not set(levels) <= set(named) for level in levels]
    if unclear:
        warn(
            f"Column {show(column)} has labels that differ only in case or in how they were "
            f"typed, and they are kept apart: {listing(unclear)}.",
            f"If they are the same, first run data = data.replace({{{show(column)}: "
            f"{{{unclear[0]!r}: {unclear[1]!r}}}}}).",
        )


def merge_case(labels: Labels, subject: Labels, named: Collection[str] = ()) -> Labels:
    """Merge spellings where the user has ``named`` only one, or one subject's rows have several."""
    variants = case_variants(labels)
    if not variants:
        return labels
    target, levels = np.arange(len(labels.levels)), labels.levels.copy()
    known = (subject.codes >= 0) & (labels.codes >= 0)
    frequency = np.bincount(labels.codes[known], minlength=len(levels))
    for members in variants:
        keys = [key for key in named if folded(key) == folded(levels[members[0]])]
        if len(keys) == 1:
            kept = max(members, key=lambda member: levels[member] == keys[0])
            target[members], levels[kept] = kept, keys[0]
        elif not keys:
            ranked = sorted(members, key=lambda member: -frequency[member])
            subjects = {m: set(subject.codes[known & (labels.codes == m)].tolist()) for m in ranked}
            for i, rare in enumerate(ranked):
                shared = [common for common in ranked[:i] if subjects[common] & subjects[rare]]
                target[rare] = target[shared[0]] if shared else rare
    return Labels(labels.codes, levels).recode(target, levels).without_unused()


def by_subject(
    labels: Labels, subject: Labels, column: object, subject_names: list[Hashable]
) -> Labels:
    """Each subject's one label, taken from whichever of its rows have it."""
    known: Array | slice = slice(None)
    if min(labels.codes.min(), subject.codes.min()) < 0:
        known = (subject.codes >= 0) & (labels.codes >= 0)
    subjects, codes = subject.codes[known], labels.codes[known]
    is_new = np.ones(len(subjects), bool)  # a row equal to the one before it can be skipped
    is_new[1:] = (subjects[1:] != subjects[:-1]) | (codes[1:] != codes[:-1])
    subjects, codes = subjects.compress(is_new), codes.compress(is_new)
    subject_labels = np.full(len(subject.levels), -1, labels.codes.dtype)
    subject_labels[subjects] = codes
    conflict = subject_labels[subjects] != codes
    if conflict.any():
        in_conflict = np.unique(subjects[conflict])
        found = labels.levels[np.unique(codes[subjects == in_conflict[0]])]
        raise DataError(
            f"A subject is in more than one group of {show(column)}: "
            f"{listing(subject.levels[in_conflict])} (the first has {listing(found)}).",
            f"If IDs restart in each group, pass subject={[column, *subject_names]!r}. If "
            "the groups are parts of one subject, such as left and right, also pass "
            f"cluster={show(subject_names[-1])} and, without curve=, cluster_random='profile'. "
            "Otherwise correct those rows, or choose another term of the formula with group=. For "
            "a crossover, pass group=False.",
        )
    return Labels(subject_labels, labels.levels)


def filled_in(labels: Labels, subject: Labels, column: object, names: list[Hashable]) -> Labels:
    """With each blank filled from its subject's other rows, as merged cells need."""
    of_subject = np.append(by_subject(labels, subject, column, names).codes, [-1])
    if labels.codes.min() >= 0:
        return labels
    codes = np.where(labels.codes < 0, of_subject[subject.codes], labels.codes)
    return Labels(codes, labels.levels)


def first_of_each_label(codes: Array, among: Array) -> Array:
    """Of the rows ``among``, the first that has each label, to show that they disagree."""
    rows = np.flatnonzero(among & (codes >= 0))
    return rows[np.sort(np.unique(codes[rows], return_index=True)[1])]


def is_function_of(labels: Labels, key: Labels) -> bool:
    """Whether all the rows that share a ``key`` have one label, where they have any."""
    return not len(keys_with_several(labels.codes, key.codes))


def keys_with_several(labels: Array, key: Array) -> Array:
    """The codes of ``key`` whose rows have more than one label, with repeats. Blanks are -1."""
    known = (labels >= 0) & (key >= 0)
    labels, key = labels[known], key[known]
    label_of_key = np.zeros(int(key.max(initial=0)) + 1, labels.dtype)
    label_of_key[key] = labels
    return key[label_of_key[key] != labels]


def match_levels(keys: Collection[object], levels: Collection[object]) -> list[int]:
    """Each key's position in ``levels``, or -1: by value or text, then regardless of case."""
    exact = {_text(level): position for position, level in enumerate(levels)}
    loose: dict[str, int] = {}
    for text, position in exact.items():
        loose[text.casefold()] = -1 if text.casefold() in loose else position
    numeric = {
        float(level): position
        for position, level in enumerate(levels)
        if isinstance(level, int | float | np.number)
    }

    def position_of(key: object) -> int:
        text = _text(key)
        found = exact.get(text, loose.get(text.casefold(), -1))
        try:
            return found if found >= 0 else numeric.get(float(text), -1)
        except ValueError:
            return -1

    return [position_of(key) for key in keys]


def positions_in(labels: Labels, known: Array) -> Array:
    """Each row's position among the ``known`` levels; -1 if it is blank, or none of them."""
    return np.array([*match_levels(labels.levels.tolist(), known.tolist()), -1])[labels.codes]


def _text(label: object) -> str:
    if isinstance(label, tuple):
        return ":".join(map(_text, label))
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return clean(str(label))
