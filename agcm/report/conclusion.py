"""What the tests of the groups mean, in plain words."""

import math

from agcm.design.mean.design import Design
from agcm.questions.inference.anova import CURVE_HYPOTHESES


def conclusion(design: Design, pvalues: dict[str, float], is_doubted: bool) -> str:
    """``pvalues`` is by hypothesis, with NaN where the data cannot tell."""
    if not pvalues:
        return ""
    tested = {name: p for name, p in pvalues.items() if not math.isnan(p)}
    if not tested:
        return "Conclusion: these data cannot tell whether the groups differ."
    clauses = [
        f"{_finding(design, name, p < 0.05)} ({_pvalue(p)})"
        for name, p in tested.items()
        if name in CURVE_HYPOTHESES
    ]
    parameters = {name: p for name, p in tested.items() if name not in CURVE_HYPOTHESES}
    for is_rejected, found in [(True, "the groups differ"), (False, "no difference was found")]:
        named = [f"{n} ({_pvalue(p)})" for n, p in parameters.items() if (p < 0.05) == is_rejected]
        if named:
            clauses.append(f"{found} in {', '.join(named)}")
    proviso = ", in doubt because of the checks below" if is_doubted else ""
    text = f"Conclusion{proviso}: {'; '.join(clauses)}."
    if max(tested.values()) >= 0.05:
        text += " A difference that was not found may still exist: contrast() shows how large."
    return text


def _finding(design: Design, hypothesis: str, is_rejected: bool) -> str:
    if hypothesis == CURVE_HYPOTHESES[0]:
        if is_rejected:
            return "the groups' curves differ"
        return "no difference was found between the groups' curves"
    transform = design.transform
    scale = f", on the {transform.name} scale" if transform else ""
    if is_rejected:
        return f"the groups grow at different rates{scale}"
    return f"no difference was found in their rates of growth{scale}"


def _pvalue(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"
