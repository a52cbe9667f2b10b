"""The families of curves by name. To add one, list it here."""

import re

import numpy as np

from agcm.design.curves.families import Bertalanffy, Family, Gompertz, Logarithm, Logistic, Richards
from agcm.design.curves.from_origin import Baranyi, Exponential, Laird, Plateau
from agcm.design.curves.heights import PreeceBaines, Sitar
from agcm.design.curves.maker import ProfileMaker
from agcm.design.curves.user_curve import Curve, UserFamily
from agcm.design.formula.factors import Factor
from agcm.design.formula.transforms import transform_of
from agcm.errors import ModelError
from agcm.support import limits
from agcm.support.wording import nearest, show

# As in np.log(N), LOG10N or lnCFU, but not in logger.
_NAMES_A_LOGARITHM = re.compile(r"(?<![A-Za-z])(?i:log|ln)(?![a-z]{2})")


def built_in_families(origin: float) -> dict[str, Family]:
    """Those that need nothing of the data."""
    families = [
        Logistic("logistic"),
        Gompertz("gompertz"),
        Richards("richards"),
        Bertalanffy("bertalanffy"),
        Logistic("logistic4", has_floor=True),
        Gompertz("gompertz4", has_floor=True),
        *(family(origin) for family in (Exponential, Plateau, Laird, Baranyi)),
        PreeceBaines(),
    ]
    return {family.name: family for family in families}


class FamilyReader:
    """Makes each family of a model once, so that equal families are one object."""

    def __init__(self, maker: ProfileMaker, response: Factor) -> None:
        self._maker, self._response = maker, response
        self._known: dict[object, Family] = dict(built_in_families(maker.origin).items())
        self._names = [*map(str, self._known), "sitar"]

    def __call__(self, curve: object) -> Family:
        family = self._family(curve)
        if isinstance(family, Baranyi) and _NAMES_A_LOGARITHM.search(self._response.label):
            raise ModelError(
                f"Baranyi's curve is for the counts themselves, and {show(self._response.label)} "
                "seems to be their logarithm. Its rate and lag would be wrong.",
                "Use curve='log(baranyi)', with np.log of the counts on the left side.",
            )
        return family

    def _family(self, curve: object) -> Family:
        key = curve.replace(" ", "") if isinstance(curve, str) else curve
        if not (isinstance(key, str | Curve) and key in self._known):
            self._known[key] = self._made(key)
        return self._known[key]

    def _made(self, curve: object) -> Family:
        if isinstance(curve, Curve):
            distinct = self._maker.panel.schedule.distinct
            return UserFamily(curve, distinct[np.linspace(0, len(distinct) - 1, 20).astype(int)])
        text = curve if isinstance(curve, str) else ""
        if found := re.fullmatch(r"sitar(?:\((?:df=)?(\d{1,9})\))?", text):
            if found[1] and not 2 <= int(found[1]) <= limits.DEGREE:
                raise ModelError(f"SITAR's df must be from 2 to {limits.DEGREE}, not {found[1]}.")
            return Sitar(self._maker, int(found[1]) if found[1] else None)
        if found := re.fullmatch(r"log\((?!log\()(.+)\)", text):
            transform = transform_of(self._response)
            if transform is None or not transform.name.startswith("log"):
                raise ModelError(
                    f"The curve {show(text)} needs a logarithm on the formula's left side, and "
                    f"that is {show(self._response.label)}.",
                    "Write it as in np.log(y) ~ group. If the column has logarithms already, make "
                    "one that has the values themselves.",
                )
            return Logarithm(self._family(found[1]), self._response)
        raise ModelError(
            f"{show(curve)} is not a curve.",
            f"{nearest(curve, self._names)} For a function of your own, use agcm.Curve.",
        )
