import csv
import io

import pandas as pd
import pytest

import jaxcr
from jaxcr.cli import predict
from jaxcr.cli.main import main
from tests.models.saved.cohort import DATA, LEFT, NEW, TIMES
from tests.support import REFERENCE, close

RISKS = [f"risk_{cause}_{time}" for cause in (1, 2) for time in TIMES]
CODED = {"p": "01", "q": "1", "r": "NA"}


@pytest.fixture(scope="module")
def fit():
    return jaxcr.cox(LEFT + "w + g", DATA.assign(g=DATA["g"].map(CODED)))


@pytest.fixture
def run(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit.save("model.json", times=TIMES)

    def command(file, *flags, status=0):
        assert main(["predict", "model.json", file, "--output", "out.csv", *flags]) == status
        with open("out.csv", encoding="utf-8-sig", newline="") as written:
            return pd.DataFrame(csv.DictReader(written))

    return command


PATIENTS = NEW[["w", "g"]].assign(g=NEW["g"].map(CODED))
WRITERS = {
    "in.csv": lambda x, name: x.to_csv(name, index=False),
    "in.tsv.gz": lambda x, name: x.to_csv(name, index=False, sep="\t", decimal=","),
    "in.xlsx": lambda x, name: x.to_excel(name, index=False),
    "in.parquet": lambda x, name: x.to_parquet(name, index=False),
    "in.dta": lambda x, name: x.to_stata(name, write_index=False),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_fits_risks_beside_its_own_cells(name, run, fit):
    patients = PATIENTS.assign(id=[f"{k:04}" for k in range(16)], n=range(16), x=0.5)
    WRITERS[name](patients, name)
    found = run(name, *["--decimal", ","] * ("tsv" in name))
    close(found[RISKS], fit.predict(PATIENTS, TIMES).estimate, 1e-12)
    assert list(found) == [*patients, *RISKS, "prediction_note"]
    for column in ("id", "g", "n"):
        assert found[column].tolist() == patients[column].astype(str).tolist()


def test_text_stays_text(run):
    kept = [
        "007",
        "12345678901234567890",
        "1e5",
        "1.10",
        "NA",
        "TRUE",
        "-1.5",
        'a,"b"\nc',
        "Müller",
    ]
    formulas = ["=1+1", "+44 20 7946", "-2+3", "@SUM(A1)", "\t=1", "＝1", "=A1"]
    PATIENTS.assign(**{"=id": kept + formulas}).to_csv("in.csv", index=False)
    assert run("in.csv")["'=id"].tolist() == kept + [f"'{x}" for x in formulas]
    with open("out.csv", "rb") as written:
        assert written.read(3) == b"\xef\xbb\xbf"


def test_rows_that_cannot_be_predicted_are_named(run, fit, capsys, monkeypatch):
    monkeypatch.setattr(predict, "_ROWS_AT_ONCE", 2)
    rows = ["a,1.5,01", "b,,1", "c,<5,1", "d,1,2", "e,750,NA", "f,1.5, 01 ", "g,,"]
    with open("in.csv", "w") as file:
        file.write("\n".join(["id,w,g", *rows]))
    found = run("in.csv", status=3).set_index("id")
    assert found["prediction_note"].str.split(" \\(").str[0].to_dict() == {
        "a": "",
        "b": "Not predicted: 'w' is missing",
        "c": "Not predicted: 'w' is not a number",
        "d": "Not predicted: 'g' has a level that the model has not seen",
        "e": "Extrapolated: 'w' is far outside the model's data",
        "f": "",
        "g": "Not predicted: 'g' is missing",
    }
    assert (found.loc[[*"bcdg"], RISKS] == "").all(axis=None)
    close(
        found.loc[[*"af"], RISKS], fit.predict({"w": 1.5, "g": ["01"] * 2}, TIMES).estimate, 1e-12
    )
    said = capsys.readouterr().err
    assert "'w' is not a number, in 1 row: 3." in said and "predicted 3 of 7 rows" in said


def test_a_row_with_no_cell_is_a_patient_unless_others_have_ids(run, tmp_path):
    for text, status, n_rows in [("w,g\n1,1\n,\n2,1\n,\n", 3, 3), ("id,w,g\n,,\na,1,1\n", 0, 1)]:
        (tmp_path / "in.csv").write_text(text)
        assert len(run("in.csv", status=status)) == n_rows
    jaxcr.cox(LEFT + "w", DATA).save("model.json", times=TIMES)
    (tmp_path / "in.csv").write_text("w\n1\n\n2\n")
    assert (run("in.csv", status=3)[RISKS[0]] == "").tolist() == [False, True, False]


def test_a_cell_that_is_no_date_costs_its_row_alone(run, tmp_path):
    fit = jaxcr.cox(LEFT + "I((start - birth) / 365.25)", DATA)
    fit.save("model.json", times=TIMES)
    rows = ["start,birth,seen", "03/04/2020,19500221,soon", "unknown,19500221,01/02/2020"]
    (tmp_path / "in.csv").write_text("\n".join(rows))
    found = run("in.csv", "--dates", "start,seen=dmy", status=3)
    assert found["prediction_note"][1].startswith("Not predicted: 'start' is not a date")
    new = {"start": ["2020-04-03"], "birth": ["1950-02-21"]}
    close(found.loc[0, RISKS], fit.predict(new, TIMES).estimate, 1e-12)


def test_value_labels_serve_as_codes_or_as_labels_column_by_column(run):
    fit = jaxcr.cox(LEFT + "k + g", DATA)
    fit.save("model.json", times=TIMES)
    names = {"k": {1: "one", 2: "two", 3: "three"}, "g": {0: "p", 1: "q", 2: "r"}}
    coded = NEW[["k"]].assign(g=NEW["g"].map({"p": 0, "q": 1, "r": 2}))
    coded.to_stata("in.dta", write_index=False, value_labels=names)
    found = run("in.dta")
    close(found[RISKS], fit.predict(NEW, TIMES).estimate, 1e-12)
    assert found["k"].tolist() == NEW["k"].map(names["k"]).tolist()


@pytest.mark.parametrize("name", ["in.xlsx", "in.csv"])
def test_serial_dates_are_named_as_the_cause(name, run, capsys):
    jaxcr.cox(LEFT + "I((start - birth) / 365.25)", DATA).save("model.json", times=TIMES)
    WRITERS[name](pd.DataFrame({"start": [43924, 43925], "birth": "1950-02-21"}), name)
    assert main(["predict", "model.json", name]) == 2
    assert "may be serial dates" in capsys.readouterr().err
    WRITERS[name](pd.DataFrame({"start": ["2020-04-03"], "birth": "1950-02-21"}), name)
    assert len(run(name)) == 1


def test_lists_are_written_and_printed_text_is_utf8(run, monkeypatch):
    PATIENTS.assign(codes=[[1, 2]] * 16, name="Müller").to_parquet("in.parquet", index=False)
    monkeypatch.setattr("sys.stdout", pipe := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["predict", "model.json", "in.parquet"]) == 0
    pipe.flush()
    assert ",[1 2],Müller,".encode() in pipe.buffer.getvalue()


def test_progress_shows_on_a_terminal(run, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    PATIENTS.to_csv("in.csv", index=False)
    monkeypatch.setattr(predict, "_QUIET_SECONDS", 0)
    monkeypatch.setattr("sys.stderr", screen := Terminal())
    run("in.csv")
    assert "16/16" in screen.getvalue()


def test_no_failure_touches_a_file(run, tmp_path, capsys):
    PATIENTS.to_csv("in.csv", index=False)
    run("in.csv")
    (tmp_path / "link.csv").hardlink_to("in.csv")
    (tmp_path / "again.csv").write_bytes((tmp_path / "out.csv").read_bytes())
    PATIENTS[["w"]].assign(x=1).to_csv("less.csv", index=False)
    before = {x: x.read_bytes() for x in tmp_path.iterdir()}
    for flags, message in [
        ("in.csv --output ./in.csv", "would overwrite the data"),
        ("in.csv --output link.csv", "would overwrite the data"),
        ("in.csv --output model.json", "would overwrite the model"),
        ("in.csv --output out.xlsx", "writes CSV"),
        ("in.csv --output out.csv --times 3", "holds only the time"),
        ("in.csv --output out.csv --kind hazard", "Choose --kind from 'cif'"),
        ("again.csv --output out.csv", "has a column 'risk_1_2'"),
        ("less.csv --output out.csv", "There is no column in 'less.csv' called 'g'"),
    ]:
        assert main(["predict", "model.json", *flags.split()]) == 2
        assert message in capsys.readouterr().err
    assert {x: x.read_bytes() for x in tmp_path.iterdir()} == before


def test_states_and_a_later_start_go_to_the_screen(capsys):
    files = [str(REFERENCE / "saved" / x) for x in ("multistate_1.json", "patients.csv")]
    assert main(["predict", *files, "--times", "1,2,3", "--start", "1"]) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out)).filter(like="probability_")
    expected = jaxcr.load(files[0]).predict(jaxcr.read(files[1]), [1, 2, 3], start=1)
    close(found, expected["estimate"], 1e-12)


def test_the_report_saves_its_cox_model(tmp_path, cohort, capsys):
    file, formula = str(REFERENCE / "cohort.csv"), "Surv(months, event) ~ a + x"
    assert main(["report", file, formula, "--save-model", str(tmp_path / "model.json")]) == 0
    close(jaxcr.load(tmp_path / "model.json").coef, jaxcr.cox(formula, cohort).coef, 1e-12)
    cohort.to_csv(copy := tmp_path / "copy.csv")
    assert main(["report", str(copy), formula, "--save-model", str(copy)]) == 2
    assert "would overwrite the data" in capsys.readouterr().err
