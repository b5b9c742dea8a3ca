"""Three published analyses, from their files, against mstate. See tests/reference/mstate.R."""

import json

import pytest

import jaxcr
from tests.models.states.cohorts import KEYS, LEFT
from tests.support import REFERENCE, close, study_file

FROM_R = json.loads((REFERENCE / "mstate.json").read_text("utf-8"))
AS_MSTATE = KEYS | {"ties": "breslow", "robust": False}
PUTTER = "dissub + age + drmatch + tcd"


def agrees(fit, figures):
    close(fit.coef, figures["estimate"])
    close(fit.se, figures["std_error"])
    close(fit.loglik, figures["loglik"])


@pytest.fixture(scope="module")
def ebmt3():
    wide = jaxcr.read(study_file("courses/ebmt3.RData"))
    events = {"pr": ("prtime", "prstat"), "rfs": ("rfstime", "rfsstat")}
    return jaxcr.stays(wide, events, {"tx": ["pr", "rfs"], "pr": ["rfs"]}, id="id")


@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_putter(ebmt3, clock):
    figures, options = FROM_R["ebmt3"][clock], AS_MSTATE | {"clock": clock}
    fit = jaxcr.cox(LEFT + PUTTER, ebmt3, **options)
    agrees(fit, figures)
    later = {"pr -> rfs": PUTTER + " + prtime"}
    extended = jaxcr.cox(LEFT + PUTTER, ebmt3, by_cause=later, **options)
    agrees(extended, figures["extended"])
    gain = 2 * (figures["extended"]["loglik"] - figures["loglik"])
    close(jaxcr.likelihood_ratio(fit, extended)["statistic"], [0, 0, gain, gain])
    shared = dict.fromkeys(PUTTER.split(" + "), ["tx -> rfs", "pr -> rfs"])  # noqa: RUF024
    common = jaxcr.cox(LEFT + PUTTER, ebmt3, common=shared, **options)
    for ours, theirs in [(common.coef, "estimate"), (common.se, "std_error")]:
        close(ours["tx → pr"], figures[theirs][:6])
        close(ours["tx → rfs"], figures["common"][theirs])
    new = {"dissub": "AML", "age": "<=20", "drmatch": "No gender mismatch", "tcd": "No TCD"}
    found = fit.predict(new | {"state": "tx"}, FROM_R["ebmt3"]["times"])
    close(found.estimate, figures["exponential"])


def test_de_wreede():
    wide, figures = jaxcr.read(study_file("courses/ebmt4.RData")), FROM_R["ebmt4"]
    events = {x: (x, f"{x}.s") for x in ("rec", "ae", "recae", "rel", "srv")}
    final = ["rel", "srv"]
    moves = {"tx": ["rec", "ae", *final], "rec": ["recae", *final], "ae": ["recae", *final]}
    with pytest.warns(UserWarning, match="305 of 'srv'"):  # deaths after a relapse
        rows = jaxcr.stays(wide, events, moves | {"recae": final}, id="id")
    formula = LEFT + "match + proph + year + agecl"
    fit = jaxcr.cox(formula, rows, **AS_MSTATE)
    agrees(fit, figures)
    new = {"match": "no gender mismatch", "proph": "no", "year": "1995-1998", "agecl": "<=20"}
    for name, state, start in [("from_transplant", "tx", None), ("from_day_100", "ae", 100)]:
        found = fit.predict(new | {"state": state}, figures["times"], start=start).estimate
        close(found, figures[name]["exponential"])
        close(found, figures[name]["probtrans"], 0.005)  # which steps by I + dA, not exp(dA)
    reset = jaxcr.cox(formula, rows, clock="reset", **AS_MSTATE)
    close(reset.predict(new | {"state": "tx"}, 60).estimate, figures["reset"])


def test_prothr_keeps_all_its_deaths():
    """By the recipe for mstate's long form in docs/follow-up.md."""
    long = jaxcr.read(study_file("courses/prothr.RData"))
    rows = long.sort_values("status").drop_duplicates(["id", "from", "Tstart"], keep="last")
    rows = rows.sort_index().query("Tstart < Tstop or status == 1")
    back = 0.5 * (rows["Tstart"] == rows["Tstop"])
    rows["start"], rows["stop"] = rows["Tstart"] - back, rows["Tstop"] - back.shift(-1).fillna(0)
    rows["state"], rows["event"] = rows["from"], rows["to"] * rows["status"]
    moves = jaxcr.multistate(LEFT + "1", rows, **KEYS).transitions()
    assert moves[3].sum() == FROM_R["prothr"]["deaths"] == 292
    agrees(jaxcr.cox(LEFT + "treat", rows, **AS_MSTATE), FROM_R["prothr"])
