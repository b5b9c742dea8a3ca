"""Files that are damaged, or made to do harm, get a clear refusal or a harmless model."""

import copy
import json
import pickle
import random
import re

import numpy as np
import pytest

import jaxcr
from jaxcr.data.files import strict_json
from jaxcr.data.trees import language
from jaxcr.models.prediction.question import Question
from tests.support import REFERENCE, close

SAVED = REFERENCE / "saved"
FILES = sorted(SAVED.glob("*_1.json"))
COX, PATIENTS = (SAVED / "cox_1.json").read_bytes(), jaxcr.read(SAVED / "patients.csv")


@pytest.fixture
def load(tmp_path):
    def from_content(content):
        path = tmp_path / "model.json"
        path.write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
        return jaxcr.load(path)

    return from_content


def unsealed(name):
    document = json.loads((SAVED / f"{name}_1.json").read_bytes())
    del document["checksum"]
    return document


REFUSED = {
    "empty": (b"", "not JSON"),
    "cut": (COX[:-200], "cut short"),
    "digit": (COX.replace(b'"rows": 150', b'"rows": 151'), "has changed since it was saved"),
    "pickle": (pickle.dumps({}), "a pickle, which load never opens"),
    "other": (b'{"a": 1}', "not a model that jaxcr saved"),
    "list": (b"[]", "not a model that jaxcr saved"),
    "newer": (b'{"format": "jaxcr model", "version": 3}', "version 3 .* Upgrade jaxcr"),
    "deep": (b"[" * 100_000, "nested more than 64 deep"),
    "deep in UTF-16": (('["\u2200",' + "[" * 100_000).encode("utf-16"), "nested more than 64"),
    "wide": (b"[" + b"[]," * 1_000_001, "far more items"),
    "quotes": (b'"' + b'\\"' * 200_000, "not JSON"),
    "nan": (COX.replace(b'"rows": 150', b'"rows": NaN'), "holds NaN"),
    "twice": (COX.replace(b'"rows": 150', b'"rows": 1, "rows": 150'), "a key twice"),
    "digits": (COX.replace(b'"rows": 150', b'"rows": ' + b"9" * 10**6), "Cannot load"),
    "binary": (bytes(range(129, 256)), "not JSON"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusals(name, load):
    with pytest.raises(ValueError, match=REFUSED[name][1]):
        load(REFUSED[name][0])


def test_size_and_folders(tmp_path):
    with (tmp_path / "large.json").open("wb") as large:
        large.truncate(strict_json.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="above the limit of 100 MB"):
        jaxcr.load(tmp_path / "large.json")
    with pytest.raises(FileNotFoundError, match="There is no file"):
        jaxcr.load(tmp_path)


def test_other_editors_do_not_break_the_checksum(load):
    text, coef = COX.decode(), load(COX).coef
    for content in (text.replace("\n", "\r\n").encode("utf-8-sig"), text.encode("utf-16")):
        assert load(content).coef.equals(coef)
    assert load(dict(reversed(json.loads(COX).items()))).coef.equals(coef)


def as_jq_writes(text):
    """It has one type of number, so 60.0 becomes 60, and -0.0 becomes -0."""
    return re.sub(rb"(?<=\d)\.0(?=\s*[],}])(?![^\"\n]*\"[],:])", b"", text)


@pytest.mark.filterwarnings("ignore:The model in")
@pytest.mark.parametrize("file", FILES, ids=lambda x: x.stem)
def test_a_released_file_loads_after_jq(file, load):
    rewritten = as_jq_writes(file.read_bytes())
    assert len(rewritten) < len(file.read_bytes())
    assert load(rewritten).coef.equals(jaxcr.load(file).coef)


def test_a_new_file_loads_after_jq(load, cohort, tmp_path):
    data = cohort.astype({"k": float, "a": float})
    right = "I(1000.0 * x) + I(z > 0.0) + C(k) + offset(2 * a)"
    fit = jaxcr.cox(f"Surv(months * 1.0, event) ~ {right}", data, cause=1, strata="a")
    fit.save(path := tmp_path / "new.json")
    assert load(as_jq_writes(path.read_bytes())).coef.equals(jaxcr.load(path).coef)


def with_term(tree):
    document = unsealed("risk_regression")
    document["predictors"][0]["coefficients"][1]["value"] = tree
    return document


@pytest.mark.parametrize(
    ("tree", "message"),
    [
        (["eval", "1"], r"coefficients\[1\]\.value\[0\] is the unknown operation 'eval'"),
        (["column", "__import__('os')"], "does not declare"),
        (["log", 1, 2], "must give 'log' 1 arguments"),
        (["spline", 1, [0], [[1] * 1000] * 2], "1 to 31 items"),
        (["bin", 1, [2, 1]], "increasing order"),
        (["**", 9, ["**", 9, 9]], "is not finite in 4 rows"),
        (["*", "a", 10**10], "is not finite in 4 rows"),
        (["+", 10**400, 1], "must be a finite number"),
        ("\ud800", "not valid Unicode"),
    ],
)
def test_terms_cost_little_whatever_they_say(tree, message, load):
    with pytest.raises(ValueError, match=message):
        load(with_term(tree)).predict(PATIENTS)


def test_trees_share_one_limit(load, monkeypatch):
    monkeypatch.setattr(language, "_MAX_NODES", 1000)
    tree = 1
    for _ in range(9):
        tree = ["+", tree, tree]
    with pytest.raises(ValueError, match="limit of 1,000 operations"):
        load(with_term(tree))


def test_text_is_only_ever_text(load, tmp_path):
    """Wherever a name stands, and in score too, which reads formulas of its own."""
    harm = f"`+__import__('pathlib').Path({str(tmp_path / 'ran')!r}).touch()+`\x1b[2J"
    text = json.dumps(unsealed("lasso") | {"formula": f"Surv({harm}, event) ~ {harm}"})
    for name in ('"x"', '"months"', '"event"'):
        text = text.replace(f"{name},", f"{json.dumps(name[1:-1] + harm)},")
        text = text.replace(f"{name}]", f"{json.dumps(name[1:-1] + harm)}]")
    document = json.loads(text)
    data = jaxcr.read(REFERENCE / "cohort.csv").query("event < 3").iloc[:129]
    renamed = data.rename(columns={x: x + harm for x in ("x", "months", "event")})
    scores = jaxcr.score(model := load(document), renamed, 6, cause=1)
    close(scores.estimate, jaxcr.score(load(unsealed("lasso")), data, 6, cause=1).estimate, 1e-12)
    assert "\x1b" not in str(model) + str(scores) and not (tmp_path / "ran").exists()


ODD = [None, True, 0, -1, 1, 2, 0.5, 1e300, -1e300, 10**30, "", "x", "cif", "cox", [], {}, [[]]]
ODD += [[None], [1, 1], ["column", "g"], ["factor", "flag"], ["/", 0, 0], {"name": "x"}]


def mutated(document, draw):
    """One change, at a depth that is drawn too, so that long lists do not take them all."""
    parent = document = copy.deepcopy(document)
    while True:
        key = draw.choice(list(parent) if isinstance(parent, dict) else range(len(parent)))
        child = parent[key]
        if not (child and isinstance(child, dict | list)) or draw.random() < 0.15:
            break
        parent = child
    action = draw.randrange(5)
    if action == 0:
        del parent[key]
    elif action == 1 and isinstance(parent, list):
        parent.insert(draw.randrange(len(parent)), child)
    else:
        parent[key] = draw.choice(ODD)
    return document


@pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("path", FILES, ids=lambda x: x.stem)
def test_fuzz_the_structure(path, load, rounds=60):
    """All but the compiled arithmetic, whose every new shape would take a second."""
    document, draw, outcomes = unsealed(path.stem[:-2]), random.Random(path.stem), set()
    for _ in range(rounds):
        try:
            model = load(mutated(document, draw))
            str(model), model.vcov
            question = Question.of(model.predictor, 6)
            question.request(question.patients(PATIENTS))
            outcomes.add("read")
        except ValueError as error:
            # Its last frame is jaxcr's own, so the message is one that was written for a user.
            trace = error.__context__ or error
            trace = trace.__traceback__
            while trace.tb_next:
                trace = trace.tb_next
            assert trace.tb_frame.f_globals["__name__"].startswith("jaxcr."), error
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


def test_fuzz_the_bytes(load):
    """A change is refused, unless it leaves every value as it was."""
    draw, original = np.random.default_rng(0), json.loads(COX)
    for _ in range(300):
        content, place = bytearray(COX), draw.integers(len(COX))
        content[place : place + draw.integers(3)] = draw.choice(
            list(b'0159.-e"[]{},: \0\xff'), 1
        ).tolist()
        try:
            load(bytes(content))
        except ValueError as error:
            assert "model.json" in str(error)
        else:
            assert json.loads(content) == original
