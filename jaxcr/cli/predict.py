"""`jaxcr predict`: a file of patients, written out again with each one's risks."""

import argparse
import io
import re
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from tqdm import tqdm

import jaxcr
from jaxcr.cli.files import check_output, dated
from jaxcr.cli.flags import in_flags
from jaxcr.data.atomic import replacing
from jaxcr.data.files import read_as_written, text_columns
from jaxcr.data.formulas.column_types import ColumnType
from jaxcr.data.tables.columns import is_label
from jaxcr.data.tables.dates import are_dates, looks_like_date_numbers
from jaxcr.data.trees.rows import TreeRows
from jaxcr.data.types import Label
from jaxcr.display.tables import printable
from jaxcr.messages import listing, plural, unknown
from jaxcr.models.prediction.coding import Patients
from jaxcr.models.prediction.extent import Extent, numbers_in
from jaxcr.models.prediction.question import Question

_ROWS_AT_ONCE, _CELLS_AT_ONCE = 2**16, 2**21
_QUIET_SECONDS = 1
# A spreadsheet runs a cell that starts so, unless it is a number.
_FORMULA = re.compile(r"[\t\r\n]|\s*[-+=@＝＋－＠]")
_SIGNED_NUMBER = re.compile(r"\s*[-+](\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?\s*")
_OTHER_FORMATS = re.compile(r"\.(xlsx?|parquet|dta|sav|rds|json|tsv|gz|zip)", re.IGNORECASE)
_SOME_ROWS_LEFT = 3  # the exit status


def predict(options: argparse.Namespace) -> int:
    output = options.output
    if output is not None:
        check_output(output, "--output", {"data": options.file, "model": options.model})
        if _OTHER_FORMATS.fullmatch(output.suffix):
            raise ValueError(f"--output writes CSV. Name it {output.with_suffix('.csv').name}.")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        model = jaxcr.load(options.model)
        coder, extent = model.contents.coder, model.predictor.extent
        times = options.times and list(dict.fromkeys(options.times))
        try:
            question = Question.of(model.predictor, times, options.kind, options.start)
        except ValueError as error:
            raise ValueError(_in_own_flags(str(error))) from None
        written = read_as_written(
            options.file, options.encoding, options.decimal, options.sheet, options.labels
        )
        columns = coder.columns(question.chart)
        if set(written) <= set(columns):  # with no id, an empty row may be a patient
            written = written.reindex(range(written.index[-1] + 1))
        written = written.reset_index(drop=True)
        frame = _typed(_with_codes(written, columns, options), columns, options)
        rows, patients = coder.read(frame, question.chart)
        extent.warn_of_times(question.times, patients.strata[~rows.is_bad])
        notes = _notes(extent, rows, frame)
        parts = _parts(written, question, question.started(patients), rows.is_bad, notes)
        if output is None:
            if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
                sys.stdout.reconfigure(encoding="utf-8", newline="")  # a file, in any locale
            sys.stdout.writelines(parts)
        else:
            # Without the mark, Excel reads UTF-8 in a local code page.
            names = [*written.columns, *question.outcomes, *dict.fromkeys(notes)]
            is_ascii = _is_ascii(pd.DataFrame({0: names})) and _is_ascii(written)
            with replacing(output, "utf-8" if is_ascii else "utf-8-sig") as file:
                file.writelines(parts)
    messages = [str(x.message) for x in caught if issubclass(x.category, UserWarning)]
    for note in dict.fromkeys(notes[notes != ""]):
        where = np.flatnonzero(notes == note) + 1
        messages.append(f"{note}, in {plural(len(where), 'row')}: {listing(where[:6], 5)}.")
    for message in dict.fromkeys(messages):
        print(f"jaxcr: warning: {in_flags(printable(message))}", file=sys.stderr)
    for note in model.contents.notes:
        print(f"jaxcr: note: {note}", file=sys.stderr)
    n_done = int((~rows.is_bad).sum())
    print(f"jaxcr: predicted {n_done:,} of {plural(len(frame), 'row')}.", file=sys.stderr)
    return _SOME_ROWS_LEFT if n_done < len(frame) else 0


def _in_own_flags(message: str) -> str:
    """These keywords are flags of this command alone."""
    return re.sub(r"\b(times|kind|start)=(\d?)", lambda x: f"--{x[1]} {x[2]}".strip(), message)


def _with_codes(
    written: pd.DataFrame, columns: Mapping[str, ColumnType], options: argparse.Namespace
) -> pd.DataFrame:
    """Value labels give way to their codes in each column that the model knows by its codes."""
    labelled = [name for name in columns if name in written and is_label(written[name])]
    if not (labelled and options.labels):
        return written
    with warnings.catch_warnings(action="ignore"):  # the first reading gave them
        coded = read_as_written(
            options.file, options.encoding, options.decimal, options.sheet, False
        )
    coded = coded.reindex(written.index)

    def n_known(table: pd.DataFrame, name: str) -> int:
        return _as_labels(table[name], columns[name].levels).isin(columns[name].levels).sum()

    return written.assign(
        **{
            name: coded[name]
            for name in labelled
            if columns[name].kind != "label" or n_known(coded, name) > n_known(written, name)
        }
    )


def _typed(
    written: pd.DataFrame, columns: Mapping[str, ColumnType], options: argparse.Namespace
) -> pd.DataFrame:
    """The model's columns in the model's types. A cell that has no such reading stays text."""
    for name in columns:
        if name not in written:
            raise unknown(f"column in {Path(options.file).name!r} called", name, written.columns)
    numeric = [name for name, x in columns.items() if x.kind in ("number", "duration")]
    found = text_columns.numbers_where_possible(
        written[numeric], options.decimal, written.attrs.get(text_columns.USUAL_MARK)
    )
    strays, has_formats = {}, "%" in "".join(options.dates)
    for name, column in columns.items():
        if column.kind == "label":
            found[name] = _as_labels(written[name], column.levels)
        elif name not in numeric:
            found[name] = cells = text_columns.without_markers(written[name])
            if looks_like_date_numbers(cells):
                found[name] = pd.to_numeric(cells)
            elif options.dates and not has_formats and cells.dtype.kind == "O":
                strays[name] = cells.mask(are_dates(cells)).dropna()  # --dates refuses them
                found[name] = cells.drop(strays[name].index)
    # --dates may name other columns, whose cells are of no concern.
    others = dict.fromkeys(written.columns.difference(list(columns)), pd.NaT)
    frame = pd.DataFrame(found | others if options.dates else found, written.index)
    frame = dated(frame, options.dates)[list(columns)]
    for name, cells in strays.items():
        frame[name] = frame[name].astype(object).fillna(cells) if len(cells) else frame[name]
    return frame


def _as_labels(values: pd.Series, levels: Sequence[Label]) -> pd.Series:
    """The level that each cell spells: a file does not say whether 1 is a number or a text."""
    by_text = {str(x): x for x in levels}
    # A file's number 7 is not the text 007, but is the text 7.
    by_value: dict[object, object] = {
        float(x): x for x in by_text if re.fullmatch(r"-?[1-9]\d{0,14}|0", x)
    }
    by_value |= {float(x): x for x in levels if isinstance(x, int | float)}

    def level(cell: object) -> object:
        if str(cell) in by_text:
            return by_text[str(cell)]
        cell = text_columns.cleaned(cell)
        if not isinstance(cell, str):
            return by_value.get(cell, cell)
        number = {"true": 1, "false": 0}.get(cell.casefold(), pd.to_numeric(cell, errors="coerce"))
        meant = by_value.get(number)
        return by_text.get(cell, cell if meant is None or isinstance(meant, str) else meant)

    codes, distinct = pd.factorize(values)
    places, labels = pd.factorize(np.array([*map(level, distinct), None], object))
    return pd.Series(pd.Categorical.from_codes(places[codes], pd.Index(labels, object)))


def _notes(extent: Extent, rows: TreeRows, frame: pd.DataFrame) -> np.ndarray:
    notes = np.full(len(frame), "", object)
    for name, known in extent.ranges.items():
        is_far = known.excludes(numbers_in(frame, name))
        notes[is_far] += np.where(notes[is_far] == "", "", "; ").astype(object) + known.fault(name)
    notes[notes != ""] = "Extrapolated: " + notes[notes != ""]
    for problem in rows.problems:
        notes[problem.rows] = f"Not predicted: {problem.text}"
    return notes


def _parts(
    written: pd.DataFrame,
    question: Question,
    patients: Patients,
    is_bad: np.ndarray,
    notes: np.ndarray,
) -> Iterator[str]:
    """The CSV's text, piece by piece. `notes` and `is_bad` gain the rows that get no number."""
    word = {"cif": "risk" if question.chart is None else "probability"}.get(question.kind)
    names = [
        "_".join([word or question.kind, *[str(x)] * (question.kind != "survival"), f"{t:.15g}"])
        for x in question.outcomes
        for t in question.times
    ]
    header = [*map(str, written.columns), *names, "prediction_note"]
    if clash := [x for x in header[written.shape[1] :] if x in written]:
        raise ValueError(f"The file has a column {listing(clash)} already. Rename or delete it.")
    size = max(1, min(_ROWS_AT_ONCE, _CELLS_AT_ONCE // len(names)))
    is_past = question.predictor.extent.is_past(question.times, patients.strata)
    extremes = []
    with tqdm(total=len(written), unit=" rows", delay=_QUIET_SECONDS, disable=None) as progress:
        for first in range(0, len(written), size):
            part = slice(first, first + size)
            good = np.flatnonzero(~is_bad[part])
            values = np.full(
                (len(is_bad[part]), len(question.outcomes), len(question.times)), np.nan
            )
            # Every piece of a long file gets one size, so that all share a compiled program.
            taken = np.resize(good, min(size, len(written))) if len(good) else good
            values[good] = question.values(patients.take(first + taken))[: len(good)]
            extremes.append(_extremes(values))
            lacking = (~np.isfinite(values[good])).reshape(len(good), len(names))
            for row in first + good[lacking.any(1)]:
                why = "past the end of follow-up" if is_past[row] else "where the model has none"
                notes[row] = "; ".join(filter(None, [notes[row], f"No prediction at times {why}"]))
            is_bad[first + good[lacking.all(1)]] = True
            cells = [_as_text(x) for _, x in written.iloc[part].items()]
            cells += [*values.reshape(len(values), -1).T, notes[part]]
            table = pd.DataFrame(dict(enumerate(cells)))
            yield table.to_csv(
                header=[*map(_defused, header)] if not first else False,
                index=False,
                lineterminator="\r\n",
            )
            progress.update(len(table))
    question.warn_of_answer(np.concatenate(extremes))


def _extremes(values: np.ndarray) -> np.ndarray:
    """The two rows with the least and the greatest total risk, so that one warning covers all."""
    totals = np.nan_to_num(values).sum(1)
    return values[[totals.min(1).argmin(), totals.max(1).argmax()]]


def _as_text(values: pd.Series) -> np.ndarray:
    if values.dtype == object and pd.api.types.infer_dtype(values).startswith("mixed"):
        values = values.map(_shown, na_action="ignore")  # 1 equals True, and lists have no hash
    codes, distinct = pd.factorize(values)
    if values.dtype.kind == "M" and (distinct == distinct.normalize()).all():
        distinct = distinct.strftime("%Y-%m-%d")
    cells = distinct.to_numpy() if values.dtype.kind == "f" else distinct
    return np.array([*(_defused(_shown(x)) for x in cells), ""], object)[codes]


def _shown(cell: object) -> str:
    """Statistical packages hold ids as floats, which would gain a .0."""
    if not isinstance(cell, float | np.floating):
        return str(cell)
    return str(int(cell)) if float(cell).is_integer() and abs(float(cell)) < 1e18 else str(cell)


def _defused(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text) else text


def _is_ascii(table: pd.DataFrame) -> bool:
    texts = (x for _, x in table.items() if x.dtype.kind == "O")
    return all(all(map(str.isascii, map(str, x.to_numpy(object)))) for x in texts)
