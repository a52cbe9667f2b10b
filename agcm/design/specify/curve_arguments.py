"""From the arguments ``curve``, ``acts_on``, ``random`` and ``cluster_random`` to a CurveDesign."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

from agcm.design.curves.catalogue import FamilyReader
from agcm.design.curves.families import Family
from agcm.design.formula.coding import Coding
from agcm.design.formula.parsing import parse_right_side
from agcm.design.formula.spellings import match_terms
from agcm.design.mean.curve_design import CurveDesign
from agcm.design.mean.design import Design
from agcm.design.mean.notation import WithCurve
from agcm.design.regressors import ParameterEffects
from agcm.design.specify.cluster_arguments import effects_by_level
from agcm.design.specify.options import Options
from agcm.errors import ModelError, warn
from agcm.support import limits
from agcm.support.arguments import parts_of
from agcm.support.wording import listing, nearest, show

# By default, subjects differ in every parameter but these.
SELDOM_RANDOM = ("shape",)


def without_curve(options: Options) -> Options:
    """The options that give the columns of X, and no random effects."""
    for name in ("degree", "profile", "covariate_degree", "common_baseline"):
        if getattr(options, name) is not None:
            advice = "Leave one out."
            if name in ("covariate_degree", "common_baseline"):
                advice = "Leave it out, and say which parameters a term changes with acts_on=."
            raise ModelError(
                f"{name}= does not go with curve=, which sets the whole curve.", advice
            )
    return replace(options, degree=0, random=None, cluster_random=None)


def family_reader(design: Design) -> FamilyReader:
    return FamilyReader(design.maker, cast(Coding, design.coding).response)


def with_curves(design: Design, options: Options) -> CurveDesign:
    """``design`` has the columns of X, and no random effects."""
    groups, read = design.groups, family_reader(design)
    design.panel.scale.require_times("A curve", design.panel.names.time)
    families = list(map(read, groups.each(options.curve, "curve").values()))
    if options.time_origin and all(family.origin is None for family in families):
        warn(
            "time_origin= changes nothing: only a curve with an initial value has an origin.",
            "Leave it out.",
        )
    acts_on = _read_acts_on(design, options.acts_on, families)
    names_parameters = options.random is not None or bool(acts_on)
    design = replace(
        design, notation=WithCurve(design.panel, families[0].terms[0], names_parameters)
    )
    curved = CurveDesign.of(design, acts_on, options.random is not None)
    curved = curved.with_group_profiles(families)
    limits.check_coefficients(curved.size, " in nonlinear curves", limits.NONLINEAR_COEFFICIENTS)
    for g, family in enumerate(families):
        curved.check_support(g, family)
    default = [usual_random(families)]
    if design.clusters:
        # As for a polynomial, clusters differ by default in their level: the first parameter.
        given, levels = options.cluster_random, list(curved.variation.cluster_levels)
        for i, form in enumerate(effects_by_level(given, levels, None)):
            blocks = [default[0][:1]] if form is None else _blocks(form, "cluster_random", families)
            if not blocks:
                raise ModelError("cluster_random is an empty list.", "Leave out cluster= too.")
            effects = tuple(ParameterEffects(names, design.panel) for names in blocks)
            levels[i] = replace(levels[i], random=effects)
        labels = curved.variation.given | {"cluster_random": given or default[0][0]}
        variation = replace(curved.variation, cluster_levels=tuple(levels), given=labels)
        curved = replace(curved, variation=variation)
    elif options.cluster_random is not None:
        raise ModelError("cluster_random needs clusters.", "Name their column with cluster=.")
    return curved.with_random(
        default if options.random is None else _blocks(options.random, "random", families)
    )


def _shared_parameters(families: Sequence[Family]) -> list[str]:
    """Those that every family has, and in which subjects can differ."""
    return [term for term in families[0].terms if all(term in f.own_terms for f in families)]


def usual_random(families: Sequence[Family]) -> list[str]:
    """The parameters that are random by default, which all the families must have."""
    shared = _shared_parameters(families)
    if not shared:
        names = list(dict.fromkeys(family.name for family in families))
        raise ModelError(
            f"The curves {listing(names)} share no parameter in which subjects could differ.",
            "Use curves whose parameters have the same names.",
        )
    return [term for term in shared if term not in SELDOM_RANDOM] or shared


def _names(text: object, argument: str, valid: Sequence[str]) -> list[str]:
    """The parameters in a sum such as "asymptote + rate", in the curve's order."""
    if not isinstance(text, str):
        raise ModelError(
            f"With curve=, {argument} names parameters, as in {' + '.join(valid[:2])!r}, and not "
            f"{show(text)}."
        )
    names = [":".join(term) for term in parse_right_side(text)[0]] or [text]
    for name in names:
        if name not in valid:
            raise ModelError(
                f"{argument} names {show(name)}, which is not a parameter of every curve here.",
                nearest(name, valid),
            )
    return [name for name in valid if name in names]


def _blocks(given: object, argument: str, families: Sequence[Family]) -> list[list[str]]:
    shared = _shared_parameters(families)
    texts = parts_of(given)
    blocks = [_names(text, argument, shared) for text in texts]
    every = [name for names in blocks for name in names]
    if len(set(every)) < len(every):
        raise ModelError(f"{argument}={show(given)} has a parameter in two blocks.", "Keep one.")
    return blocks


def _read_acts_on(
    design: Design, given: object, families: Sequence[Family]
) -> dict[str, list[str]]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ModelError(
            f"acts_on must be a dict from a term to parameters, such as {{'sex': 'asymptote'}}, "
            f"not {show(given)}."
        )
    label = design.groups.label
    terms = {label: label} if len(design.groups) > 1 else {}
    for column in design.columns:
        if column.term:  # a covariate that is crossed with the groups also goes by its own name
            terms |= {column.term: column.term, column.term.removeprefix(f"{label}:"): column.term}
    every = list(dict.fromkeys(term for family in families for term in family.own_terms))
    acts_on: dict[str, list[str]] = {}
    for (key, value), position in zip(given.items(), match_terms(given, terms), strict=True):
        if position < 0:
            raise ModelError(
                f"acts_on names {show(key)}, which is not a term of the formula.",
                nearest(key, terms) if terms else "Leave it out.",
            )
        term = list(terms.values())[position]
        text = " + ".join(map(str, value)) if isinstance(value, list | tuple) else value
        names = _names(text, "acts_on", every)
        if acts_on.setdefault(term, names) != names:
            raise ModelError(f"acts_on names {show(term)} twice.", "Keep one.")
    return acts_on
