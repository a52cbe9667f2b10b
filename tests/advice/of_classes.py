"""Messages about latent classes."""

from tests.advice.following import Call, Take, case, study

TWO = study(40).assign(y=lambda d: d.y + 8 * (d.group == "b"))
FIT = "model.fit_classes(2, starts=4)"
CLASSES = Call("y ~ 1", TWO, FIT)

CASES = [
    case(
        "take the place of groups",
        CLASSES.but(formula="y ~ sex"),
        Take("membership=", formula="y ~ 1", membership="sex"),
        "group=False",
    ),
    case(
        "This model has variance",
        CLASSES.but(variance="fitted"),
        Take("degree=2, random=1", variance=None),
    ),
    case(
        "scales the random effects",
        CLASSES.but(ask="model.fit_classes(2, starts=4, cov_struct='ind')", cov_by_class="random"),
        "cov_by_class=True",
    ),
    case(
        "separates them",
        CLASSES.but(membership="group"),
        Take("describe()", ask=f"{FIT}.describe('group')", membership=None),
    ),
    case(
        "This fit has no random effects",
        CLASSES.but(
            ask="model.fit_classes(2, starts=4, cov_struct='ind').predict(level='subject')"
        ),
        "random=1",
    ),
    case(
        "class is uncertain",
        CLASSES.but(ask=f"{FIT}.estimate(level='subject')"),
        Take("predict(level='subject')", ask=f"{FIT}.$"),
    ),
]
