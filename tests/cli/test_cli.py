import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr.cli.main import main
from tests.models.states.cohorts import FEW, KEYS, LEFT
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


def test_a_report_of_states_holds_the_librarys_numbers(tmp_path, capsys):
    FEW.to_csv(path := tmp_path / "stays.csv", index=False)
    command = ["report", str(path), LEFT + "a + x", "--id", "id", "--state", "state"]
    assert main([*command, "--json", "--times", "12", "--html", str(tmp_path / "out.html")]) == 0
    report = json.loads(capsys.readouterr().out)
    ratios = jaxcr.cox(LEFT + "a + x", FEW, **KEYS).tidy(exponentiate=True)
    close([row["conf_low"] for row in report["hazard_ratios"]], ratios["conf_low"], 1e-9)
    states = jaxcr.multistate(LEFT + "a", FEW, **KEYS)
    close([row["estimate"] for row in report["states"]], states.at(12).estimate, 1e-9)
    close([row["count"] for row in report["transitions"]], states.transitions())
    first = FEW.drop_duplicates("id").eval("stop - start").sum()
    assert (
        next(x["value"] for x in report["description"] if x["statistic"] == "person_time") == first
    )
    assert "Probability of each state by a" in (tmp_path / "out.html").read_text("utf-8")
    assert main([*command, "--mixture"]) == 2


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
        (["FILE", "Surv(months, event) ~ 1"], "needs a covariate"),
        (["FILE", FORMULA, "--strata", "center"], "Did you mean 'centre'"),
        (["FILE", FORMULA, "--mixture", "--strata", "centre"], "no baseline to stratify"),
        (["FILE", FORMULA, "--reference", "a"], "must look like sex=M"),
        (["FILE", FORMULA, "--reference", "a=2"], "no level of 'a' called '2'"),
        (["FILE", FORMULA, "--reference", "centre=1"], "on the formula's right side"),
        (["FILE", f"{FORMULA} + I(a * x)", "--reference", "a=1"], "within no function"),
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
    assert "with no prior" in output
    assert 'method="mean"' in output
    assert re.search(r"death +sex\[T.M\] +1.482 \(1\.\d{3}, 1\.\d{3}\) +1.449 \(", output)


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


def numbers(report):
    return [report[x] for x in ("events", "incidence", "gray_test", "hazard_ratios")]


def column(rows, name):
    return [row[name] for row in rows]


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
    assert (found["time_unit"], found["notes"]) == ("days", ["Time is in days."])
    assert numbers(found) == numbers(reported(capsys, tmp_path / "a.csv", FORMULA))


def test_ambiguous_dates_need_the_flag(cohort, tmp_path, capsys):
    cohort["months"] = cohort["months"].clip(upper=11)
    ends = [f"{1 + days:02}/03/2020" for days in cohort["months"]]
    cohort.assign(start="01/03/2020", end=ends).to_csv(file := tmp_path / "a.csv", index=False)
    formula = "Surv(end - start, event) ~ a + x"
    assert main(["report", str(file), formula]) == 2
    assert re.search(r"told apart.* with --dates \w+=dmy\.", capsys.readouterr().err)
    expected = numbers(reported(capsys, file, FORMULA))
    for dates in (["dmy"], ["start,end=dmy"], ["%d/%m/%Y"], ["start=dmy", "end=%d/%m/%Y"]):
        found = reported(capsys, file, formula, *(f"--dates={x}" for x in dates))
        assert numbers(found) == expected
    assert main(["report", str(file), formula, "--dates", "dmy", "--times", "5"]) == 0
    output = capsys.readouterr().out
    assert all(x in output for x in ("At 5 days", "person-days", "Follow-up is in days"))
    in_weeks = reported(capsys, file, "Surv((end - start) / 7, event) ~ a + x", "--dates", "dmy")
    assert (in_weeks["time_unit"], in_weeks["notes"]) == (None, [])


def test_the_report_reads_like_a_results_section(cohort, file, capsys):
    assert main(["report", file, FORMULA]) == 0
    output = capsys.readouterr().out
    assert re.findall(r"Table \d\. (\w+ \w*)", output.replace(",", "")) == [
        "Covariates events",
        "Cumulative incidence",
        *["Hazard ratios"] * 3,
        "Tests of",
        "Joint tests",
    ]
    fits = [fit(FORMULA, cohort) for fit in (jaxcr.cox, jaxcr.fine_gray)]
    table = jaxcr.compare(*fits, layout="paper", p_values=True)
    lines = [" ".join(x.split()) for x in output.splitlines()]
    printed = [" ".join(filter(None, row)) for row in table.to_numpy()[:, 1:]]
    assert [x for x in lines if x in printed] == printed
    risks = jaxcr.cuminc("Surv(months, event) ~ a", cohort).at(7).tidy().iloc[-1]
    assert main(["report", file, FORMULA, "--times", "7,1e6"]) == 0
    cell = "{:.1f} ({:.1f}, {:.1f})".format(*100 * risks[["estimate", "conf_low", "conf_high"]])
    assert re.search(rf"a = 1 +{re.escape(cell)} +–\n\nAalen", capsys.readouterr().out)


def test_the_designs_flags_reach_every_section(cohort, file, capsys):
    flags = "--strata g --cluster centre --weights k --times 9,3 --times 6"
    report = reported(capsys, file, FORMULA, *flags.split())
    shared = {"cluster": "centre", "weights": "k"}
    fits = [fit(FORMULA, cohort, strata="g", **shared) for fit in (jaxcr.cox, jaxcr.fine_gray)]
    by_group = "Surv(months, event) ~ a"
    expected = {
        "hazard_ratios": pd.concat(fit.tidy() for fit in fits)["p_value"],
        "proportionality": pd.concat(x.check_proportional(robust=True) for x in fits)["p_value"],
        "term_tests": pd.concat(fit.test_terms() for fit in fits)["p_value"],
        "gray_test": jaxcr.gray_test(by_group, cohort, strata="g", **shared)["p_value"],
        "incidence": jaxcr.cuminc(by_group, cohort, **shared).at([3, 6, 9]).tidy()["conf_low"],
        "description": jaxcr.describe(FORMULA, cohort, by="a", **shared).tidy()["value"],
    }
    for key, values in expected.items():
        close(column(report[key], values.name), values, 1e-10)
    assert all(x in " ".join(report["notes"]) for x in ("by g", "by k", "clusters of centre"))


def test_rows_of_one_subject(cohort, file, tmp_path, capsys):
    cohort = cohort.assign(person=cohort.index, start=0.0)
    middle = cohort["months"] / 2
    halves = [cohort.assign(months=middle, event=0), cohort.assign(start=middle)]
    pd.concat(halves).to_csv(split := tmp_path / "split.csv", index=False)
    formula, whole = "Surv(start, months, event) ~ a + x", reported(capsys, file, FORMULA)
    found = reported(capsys, split, formula, "--id", "person")
    close(ratios(found), ratios(whole), 1e-7)
    close(column(found["description"], "value"), column(whole["description"], "value"))
    assert re.match(
        "Table 1 counts rows.*Pass --id", reported(capsys, split, formula)["warnings"][0]
    )

    pd.concat([halves[0].assign(x=0.0), halves[1]]).to_csv(split, index=False)
    found = reported(capsys, split, formula, "--id", "person")
    assert set(column(found["hazard_ratios"], "model")) == {"Cox"}
    assert "Fine–Gray is left out. 'x' changes within a subject" in found["warnings"][0]
    close(column(found["incidence"], "estimate"), column(whole["incidence"], "estimate"))


def test_numeric_codes_get_a_note_until_they_are_groups_everywhere(cohort, tmp_path, capsys):
    cohort["stage"] = 1.0 + np.arange(len(cohort)) % 3
    cohort.to_csv(file := tmp_path / "a.csv", index=False)
    formula = "Surv(months, event) ~ stage"
    assert "the models take it as a number" in reported(capsys, file, formula)["notes"][0]
    assert not reported(capsys, file, FORMULA)["notes"]
    found = reported(capsys, file, formula, "--reference", "stage=2")
    assert not found["notes"]
    assert column(found["hazard_ratios"], "term")[:2] == ["stage[T.1]", "stage[T.3]"]
    assert list(dict.fromkeys(column(found["incidence"], "group"))) == [2, 1, 3]
    fit = jaxcr.cox("Surv(months, event) ~ C(stage, ref=2)", cohort)
    close(ratios(found)[:6], np.exp(fit.coef))


def test_the_mixtures_method_and_prior_are_named(tmp_path, capsys):
    jaxcr.datasets.mgus2().to_csv(file := tmp_path / "mgus2.csv", index=False)
    arguments = [str(file), "Surv(time, event) ~ age + sex", "--mixture"]
    report = reported(capsys, *arguments)
    assert (report["mixture_prior"], report["mixture_method"]) == (None, "mean")
    assert {"mixture", "events", "incidence", "proportionality"} <= report.keys()
    assert main(["report", *arguments]) == 0
    assert 'no prior. Summary by method="mean"' in " ".join(capsys.readouterr().out.split())


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "jaxcr", "report", "--help"]
    done = subprocess.run(command, check=True, capture_output=True, text=True)
    assert "--reference" in done.stdout
    assert "jaxcr.cli.main" in done.stderr
    assert not re.findall(r"\| +(jax|numpy|pandas|matplotlib)$", done.stderr, re.MULTILINE)
