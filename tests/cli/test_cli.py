import json
import re

import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr.cli.main import main
from tests.support import REFERENCE, close

FORMULA = "Surv(months, event) ~ a + x"


@pytest.fixture
def file(cohort, tmp_path):
    cohort.to_csv(tmp_path / "cohort.csv", index=False, sep=";", decimal=",")
    return str(tmp_path / "cohort.csv")


def test_json_holds_the_librarys_numbers(cohort, file, capsys):
    flags = "--json --censored 0 --censored 3 --bootstrap 30 --seed 2"
    assert main(["report", file, FORMULA, *flags.split()]) == 0
    report = json.loads(capsys.readouterr().out)
    assert [row["count"] for row in report["events"]] == [
        (cohort["event"] == 1).sum(),
        (cohort["event"] == 2).sum(),
        cohort["event"].isin([0, 3]).sum(),
    ]
    fits = [model(FORMULA, cohort, censored=[0, 3]) for model in (jaxcr.cox, jaxcr.fine_gray)]
    limits = [fit.bootstrap(30, seed=2).tidy(exponentiate=True)["conf_low"] for fit in fits]
    close([row["conf_low"] for row in report["hazard_ratios"]], limits, 1e-12)
    gray = jaxcr.gray_test("Surv(months, event) ~ a", cohort, censored=[0, 3])
    close([row["p_value"] for row in report["gray_test"]], gray["p_value"], 1e-12)
    assert len(report["proportionality"]) == 12


def test_the_page_is_self_contained_and_keeps_labels_as_text(cohort, tmp_path, capsys):
    cohort["a"] = np.where(cohort["a"], "<script>$x^$", "&plain")
    cohort.to_csv(tmp_path / "odd.csv", index=False)
    assert (
        main(["report", str(tmp_path / "odd.csv"), FORMULA, "--html", str(tmp_path / "out.html")])
        == 0
    )
    page = (tmp_path / "out.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;$x^$" in page
    assert re.findall(r'(?:src|href)="(.{10})', page) == ["data:image"] * 3
    assert "Gray's test" in capsys.readouterr().out


def test_a_continuous_first_term_gives_overall_incidence(file, capsys):
    assert main(["report", file, "Surv(months, event) ~ x + a", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert "gray_test" not in report
    assert {row["group"] for row in report["incidence"]} == {"all"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv", FORMULA], "no file"),
        (["FILE", "Surv(month, event) ~ a"], "Did you mean 'months'"),
        (["FILE", "Surv(months, g) ~ a"], "Pass it as --censored"),
        (["FILE", "Surv(months, event) ~ nonsense(a)"], "Cannot evaluate"),
        (["FILE", FORMULA, "--html", "FILE"], "overwrite"),
    ],
)
def test_bad_input_gets_one_line(file, capsys, arguments, message):
    assert main(["report", *(file if x == "FILE" else x for x in arguments)]) == 2
    output = capsys.readouterr()
    assert message in output.err
    assert output.err.count("\n") == 1
    assert not output.out


@pytest.mark.filterwarnings("error::UserWarning")
def test_demo(capsys):
    assert main(["demo"]) == 0
    output = capsys.readouterr().out
    assert re.search(r"Cox +Fine–Gray +Mixture, cause-specific +Mixture, subdistribution", output)
    assert re.search(r"death +sex\[T.M\] +1.48 \(1\.\d\d, 1\.\d\d\) +1.45 \(", output)


def test_a_cause_that_fails_leaves_the_other_checks(cohort, tmp_path, capsys):
    cohort.loc[0, "event"] = 9
    cohort.to_csv(tmp_path / "stray.csv", index=False)
    assert main(["report", str(tmp_path / "stray.csv"), FORMULA, "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert not report["converged"]
    assert {row["cause"] for row in report["proportionality"]} == {1, 2, 3}


def test_a_report_without_censoring_says_so(cohort, tmp_path, capsys):
    cohort.assign(event=1 + (cohort["event"] > 0)).to_csv(tmp_path / "r.csv", index=False)
    assert main(["report", str(tmp_path / "r.csv"), FORMULA]) == 0
    assert "Nobody is censored" in capsys.readouterr().out


def reported(capsys, *arguments):
    assert main(["report", *map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def ratios(report):
    return [row["estimate"] for row in report["hazard_ratios"]]


def test_no_labels_keeps_the_codes(cohort, file, tmp_path, capsys):
    labels = {"event": {0: "alive", 1: "relapse", 2: "death", 3: "other"}}
    cohort.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    expected = reported(capsys, file, FORMULA)
    assert reported(capsys, tmp_path / "a.dta", FORMULA, "--no-labels") == expected
    labelled = reported(capsys, tmp_path / "a.dta", FORMULA, "--censored", "alive")
    assert [row["outcome"] for row in labelled["events"]][:3] == ["relapse", "death", "other"]
    close(ratios(labelled), ratios(expected), 1e-12)


@pytest.mark.parametrize(
    ("name", "flags", "message"),
    [
        ("library.xpt", [], "Choose one with --sheet."),
        ("r.csv", ["--sheet", "a"], "no use for --sheet."),
        ("dates_dmy.csv", ["--dates", "end=mdy"], "format with --dates end=%d/%m/%Y."),
        ("dates_dmy.csv", ["--dates", "start,ned"], "Did you mean 'end'"),
        ("r.csv", ["--encoding", "utf-32"], "Give the right --encoding."),
    ],
)
def test_errors_name_flags(name, flags, message, capsys):
    assert main(["report", str(REFERENCE / "files" / name), FORMULA, *flags]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%d%b%Y", "%Y%m%d"])
def test_follow_up_as_two_dates(form, cohort, tmp_path, capsys):
    start = pd.Series(pd.date_range("2015-01-01", periods=len(cohort)))
    end = start + pd.to_timedelta(cohort["months"], "D")
    dated = cohort.assign(start=start.dt.strftime(form), end=end.dt.strftime(form))
    dated.to_csv(tmp_path / "a.csv", index=False)
    found = reported(capsys, tmp_path / "a.csv", "Surv(end - start, event) ~ a + x")
    assert found | {"formula": FORMULA} == reported(capsys, tmp_path / "a.csv", FORMULA)


def test_ambiguous_dates_need_the_flag(cohort, tmp_path, capsys):
    cohort["months"] = cohort["months"].clip(upper=11)
    ends = [f"{1 + days:02}/03/2020" for days in cohort["months"]]
    cohort.assign(start="01/03/2020", end=ends).to_csv(file := tmp_path / "a.csv", index=False)
    formula = "Surv(end - start, event) ~ a + x"
    assert main(["report", str(file), formula]) == 2
    assert re.search(r"told apart.* with --dates \w+=dmy\.", capsys.readouterr().err)
    expected = reported(capsys, file, FORMULA) | {"formula": formula}
    for dates in (["dmy"], ["start,end=dmy"], ["%d/%m/%Y"], ["start=dmy", "end=%d/%m/%Y"]):
        assert reported(capsys, file, formula, *(f"--dates={x}" for x in dates)) == expected
