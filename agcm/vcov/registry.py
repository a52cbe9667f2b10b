"""The types by name. To add one, write a module beside this, and list its class here."""

from agcm.vcov.as_printed import AsPrinted
from agcm.vcov.asymptotic import Asymptotic
from agcm.vcov.conditional import Conditional
from agcm.vcov.kenward_roger import KenwardRoger
from agcm.vcov.rao_khatri import RaoKhatri
from agcm.vcov.robust import Empirical, Robust
from agcm.vcov.satterthwaite import Satterthwaite

# Each method's default is the first that can be used with it.
COV_TYPES: dict[str, type[Asymptotic]] = {
    kind.name: kind
    for kind in (
        RaoKhatri,
        KenwardRoger,
        Satterthwaite,
        Conditional,
        Asymptotic,
        Robust,
        Empirical,
        AsPrinted,
    )
}


def types_for(method: str) -> list[str]:
    return [name for name, kind in COV_TYPES.items() if method in kind.methods]
