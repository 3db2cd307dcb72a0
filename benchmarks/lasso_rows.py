"""B1, B2 and B3: batches of small lassos, and one large lasso."""

from __future__ import annotations

import functools

from benchmarks import lasso, lasso_forms
from benchmarks.method import Form, Settings, compare
from benchmarks.report import Section, Target, comparison

ACCURACY = "to a relative duality gap of 1e-6"


def problem(row: str, tiny: bool) -> lasso.Lasso:
    if row == "B3":
        return lasso.correlated(tiny=tiny)
    return lasso.batch(8 if tiny else 1024, shared=row == "B2", tiny=tiny)


def forms(row: str) -> list[Form]:
    batched = row != "B3"
    return [
        *lasso_forms.fomjax_forms(),
        *lasso_forms.jaxopt_forms(batched),
        *lasso_forms.sklearn_forms(batched),
        *([] if batched else lasso_forms.working_set_forms()),
    ]


def form(row: str, contender: str, label: str) -> Form:
    return next(f for f in forms(row) if (f.contender, f.label) == (contender, label))


def _row(row: str, title: str, targets: list[Target], settings: Settings) -> list[Section]:
    data = problem(row, settings.tiny)
    title = title.format(count=data.lam.size, shape="×".join(map(str, data.A.shape[-2:])))
    results = compare(data, forms(row), settings)
    return [comparison(row, f"{title}, {ACCURACY}", results, targets)]


@functools.cache  # the plot of throughput uses its forms and tolerances
def own_matrices(settings: Settings) -> list[Section]:
    targets = [
        Target("fomjax", ("jaxopt",), 6),
        Target("fomjax-lambda", ("jaxopt",), 3),
        Target("fomjax", ("lasso_path",), 2),
        Target("fomjax", ("Lasso.fit",)),
    ]
    return _row("B1", "{count:,} lassos, each with its own {shape} matrix", targets, settings)


def shared_matrix(settings: Settings) -> list[Section]:
    targets = [
        Target("fomjax", ("jaxopt",), 10),
        Target("fomjax-lambda", ("jaxopt",), 4),
        Target("fomjax", ("lasso_path",), 3),
        Target("fomjax", ("Lasso.fit",)),
    ]
    return _row("B2", "{count:,} lassos that share one {shape} matrix", targets, settings)


def one_large(settings: Settings) -> list[Section]:
    targets = [
        Target("fomjax", ("jaxopt",), 6),
        Target("fomjax-lambda", ("jaxopt",)),
        Target("fomjax", ("celer",), 1),
        Target("fomjax", ("skglm",)),
        Target("fomjax", ("lasso_path", "Lasso.fit")),
    ]
    return _row("B3", "one {shape} lasso with correlated columns", targets, settings)
