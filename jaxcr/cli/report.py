"""`jaxcr report`: from the command's options to text, JSON and a page."""

import argparse
import warnings

import pandas as pd

import jaxcr
from jaxcr.cli.analysis import analyse
from jaxcr.cli.files import check_output, column_names, dated
from jaxcr.cli.flags import EXAMPLE, in_flags
from jaxcr.cli.labels import by_text, read_labels
from jaxcr.cli.request import ReportKeywords, Request
from jaxcr.data.formulas.parsing import columns_read, factors, outcome_arguments, sides
from jaxcr.data.tables.columns import column, levels
from jaxcr.data.types import Label
from jaxcr.messages import unknown


def report(options: argparse.Namespace) -> None:
    page = options.html
    if page is not None:
        check_output(page, "--html", {"data": options.file})
    if options.save_model is not None:
        check_output(options.save_model, "--save-model", {"data": options.file, "page": page})
    if options.mixture and options.strata:
        raise ValueError("--mixture does not go with --strata: it has no baseline to stratify.")
    if options.mixture and options.state:
        raise ValueError("--mixture does not go with --state: it is a model of first events.")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        data = jaxcr.read(
            options.file,
            encoding=options.encoding,
            decimal=options.decimal,
            sheet=options.sheet,
            labels=options.labels,
        )
        data = dated(data, options.dates)
        for text in options.reference:
            data = _with_reference(data, text, options.formula)
        document = analyse(_request(options, data), data)
    messages = (str(x.message) for x in caught if issubclass(x.category, UserWarning))
    document = document._replace(warnings=list(dict.fromkeys(map(in_flags, messages))))
    if page is not None:
        import matplotlib

        matplotlib.use("agg")  # a command opens no window
        page.write_text(document.html(), encoding="utf-8")
    print(document.json() if options.json else document.text())


def _request(options: argparse.Namespace, data: pd.DataFrame) -> Request:
    return Request(
        formula=options.formula,
        shared=ReportKeywords(
            censored=_censored(options.censored, options.formula, data),
            missing=options.missing,
            start=options.start,
            weights=options.weights,
            cluster=column_names(options.cluster, data),
        ),
        strata=column_names(options.strata, data),
        id=options.id,
        state=options.state,
        times=options.times and sorted(set(options.times)),
        mixture=options.mixture,
        bootstrap=options.bootstrap,
        seed=options.seed,
        labels=read_labels(options.words, options.time_unit, options.formula, data, options.state),
        model_file=options.save_model,
    )


def _with_reference(data: pd.DataFrame, text: str, formula: str) -> pd.DataFrame:
    """From COLUMN=LEVEL. That level comes first, and numbers become levels in every section."""
    splits = [(text[:k], text[k + 1 :]) for k, x in enumerate(text) if x == "="]
    if not splits:
        raise ValueError(f"--reference must look like sex=M, not {text!r}.")
    name, level = next((x for x in splits if x[0] in data), splits[0])
    values = column(data, name)
    left, right = sides(formula, EXAMPLE)
    expressions = [*filter(None, outcome_arguments(left)), *factors(right)]
    uses = {x for x in expressions if name in columns_read([x], data.columns)}
    # In any other expression, the type or the order of the levels could matter.
    if not uses or not uses <= {f"`{name}`", f"C({name})", f"C(`{name}`)"} & {*factors(right)}:
        raise ValueError(
            f"--reference needs {name!r} on the formula's right side as it is, and within no "
            f"function. Otherwise write C(..., ref={level!r}) there."
        )
    codes, found = levels(values)
    found = [int(x) if isinstance(x, float) and x.is_integer() else x for x in found]
    known = by_text(found)
    if level not in known:
        raise unknown(f"level of {name!r} called", level, found)
    order = sorted(found, key=lambda x: x != known[level])
    labelled = pd.Categorical.from_codes(codes, found)
    return data.assign(**{name: labelled.reorder_categories(order)})


def _censored(texts: list[str] | None, formula: str, data: pd.DataFrame) -> list[Label] | None:
    if texts is None:
        return None
    name = outcome_arguments(sides(formula, EXAMPLE)[0]).event.strip("`")
    labels = data[name].dropna().unique().tolist() if name in data else [False, True]
    known = by_text(labels)
    return [known.get(text, 0 if text == "0" else text) for text in texts if text]
