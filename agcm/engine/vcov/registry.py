"""The types by name. To add one, write a module beside this, and list its class here."""

from agcm.engine.vcov.as_printed import AsPrinted
from agcm.engine.vcov.asymptotic import Asymptotic
from agcm.engine.vcov.conditional import Conditional
from agcm.engine.vcov.kenward_roger import KenwardRoger
from agcm.engine.vcov.rao_khatri import RaoKhatri
from agcm.engine.vcov.robust import Empirical, Robust
from agcm.engine.vcov.satterthwaite import Satterthwaite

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
