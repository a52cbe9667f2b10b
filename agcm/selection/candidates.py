"""The curves among which each group chooses."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from pandas.api.types import is_list_like

from agcm.errors import ModelError
from agcm.mean.custom import Custom
from agcm.mean.design import Design
from agcm.mean.profiles import Profile
from agcm.wording import show

Candidates = list[list[Profile]]


def read_candidates(design: Design, degrees: Any) -> Candidates:
    """Each group's profiles, smallest first. A custom one stays unless a dict names it."""
    if design.coding is None:
        raise ModelError(
            "A model from matrices has no degrees to choose.",
            "Build it with from_formula, or fit each Z and use agcm.compare.",
        )
    if design.is_written:
        raise ModelError(
            "With time in the formula there are no degrees to choose.",
            "Leave time out of it, or fit each formula and use agcm.compare.",
        )
    groups = design.groups
    fixed = {g for g, profile in enumerate(design.group_profiles) if isinstance(profile, Custom)}
    if isinstance(degrees, Mapping):
        given = groups.by_position(degrees, "degrees")
        groups.refuse_omitted({*given, *fixed}, "degrees")
    else:
        searched = set(range(len(groups))) - fixed or range(len(groups))
        given = dict.fromkeys(searched, list(degrees) if is_list_like(degrees) else degrees)
    return [
        _profiles(design, g, given[g]) if g in given else [design.group_profiles[g]]
        for g in range(len(groups))
    ]


def smallest_first(profiles: Iterable[Profile]) -> list[Profile]:
    return sorted(profiles, key=lambda profile: (profile.size, not profile.continuous))


def _profiles(design: Design, g: int, degrees: Any) -> list[Profile]:
    owner = f"group {show(design.groups.keys[g])}"
    if degrees is None:
        highest = min(3, int(design.attendance[g].sum()) - 1)
        degrees = range(min(1, highest), highest + 1)
    listed = degrees if is_list_like(degrees) else [degrees]
    profiles = list(dict.fromkeys(design.family.of_degree(degree, owner) for degree in listed))
    if not profiles:
        raise ModelError(f"degrees gives {owner} no candidate.", "Pass a list such as [1, 2, 3].")
    for profile in profiles:
        design.check_support(g, profile)
    return smallest_first(profiles)


def chosen_design(design: Design, candidates: Candidates, chosen: Any) -> Design:
    return design.with_group_profiles([own[i] for own, i in zip(candidates, chosen, strict=True)])
