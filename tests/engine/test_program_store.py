"""Compiled programs on disk, in real processes."""

import os
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxcr
from jaxcr.engine.programs import kernels
from jaxcr.engine.programs import store as program_store
from tests.support import ROOT

# The last program calls LAPACK, which a loaded program finds unprepared.
SCRIPT = """
import sys, jax, jaxcr, numpy
from jaxcr.core.rank_tests import chi_square
from jaxcr.engine.programs.kernels import Resident, evaluate
compiled = []
def listen(event, _, fun_name="", **__):
    compiled.extend([event] if "flat" in fun_name else [])
jax.monitoring.register_event_duration_secs_listener(listen)
settings = dict(jax.config.values)
exec(sys.argv[1])
assert evaluate(chi_square, Resident(numpy.ones(2)), numpy.eye(2), 1.0).statistic == 1
assert settings.items() <= jax.config.values.items()
print(len(compiled))
"""
BY_HAND = (3 - (1 / 2 + 1 / 2 + 1 / 3 + 1 / 2)) ** 2 / (1 / 4 + 1 / 4 + 2 / 9 + 1 / 4)
ANALYSIS = f"""
data = dict(t=[123456.789, 2, 3, 4, 5, 6], e=[1, 1, 0, 1, 1, 1], g=[0, 1, 0, 1, 0, 1])
assert abs(jaxcr.logrank_test("Surv(t, e) ~ g", data)["statistic"].item() - {BY_HAND}) < 1e-12
"""
pytestmark = pytest.mark.skipif(os.name != "posix", reason="it sets owners, modes and limits")


def start(folder, before="", **variables):
    environment = {k: x for k, x in os.environ.items() if not k.startswith(("JAXCR", "JAX_COMP"))}
    environment |= variables | ({} if folder is None else {"JAXCR_CACHE": str(folder)})
    return subprocess.Popen([sys.executable, "-c", SCRIPT, before], env=environment, stdout=-1)


def compiles(process):
    count = process.communicate(timeout=200)[0]
    assert process.returncode == 0
    return int(count) > 0


def test_two_processes_fill_it_at_once_and_a_damaged_entry_is_replaced(tmp_path):
    folder = tmp_path / "programs"
    assert any([compiles(x) for x in [start(folder, ANALYSIS) for _ in range(2)]])  # noqa: C419
    assert not compiles(start(folder, ANALYSIS))
    entries = sorted(folder.iterdir())
    assert folder.stat().st_mode & 0o777 == 0o700
    assert not any(np.float64(123456.789).tobytes() in x.read_bytes() for x in entries)

    sizes = [x.stat().st_size for x in entries]
    entries[0].write_bytes(entries[0].read_bytes()[:-100])
    entries[1].write_bytes(entries[1].read_bytes()[:200] + bytes(sizes[1] - 200))
    assert compiles(start(folder, ANALYSIS))
    assert all(program_store.load(x, jax.local_devices()[:1]) for x in entries)
    assert compiles(start(folder, "sys.modules['jax.experimental.serialize_executable'] = None"))


def test_a_home_that_cannot_be_written_and_a_full_disk(tmp_path):
    # A file in place of the home folder stops even root.
    (tmp_path / "home").touch()
    home = {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": ""}
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))"
    for process in [start(None, **home), start(tmp_path / "full", full)]:
        assert compiles(process)
    assert not list((tmp_path / "full").iterdir())


def test_it_works_beside_the_cache_of_jax(tmp_path):
    own = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    assert compiles(start("off", **own))
    for _ in range(2):
        compiles(start(tmp_path / "ours", **own))


@pytest.fixture
def store(tmp_path, monkeypatch):
    """Whether a new program is written, by a process that has none in memory."""
    monkeypatch.setenv("JAXCR_CACHE", str(tmp_path))
    tmp_path.chmod(0o700)

    def entries_after(size=1):
        monkeypatch.setattr(kernels, "_programs", kernels._Programs())
        kernels.evaluate(jaxcr.engine.stages._quotient, kernels.Resident(0.0), *np.ones((2, size)))
        return sorted(tmp_path.iterdir())

    return entries_after


def test_only_what_the_user_alone_can_write_is_used(store, tmp_path, monkeypatch):
    tmp_path.chmod(0o777)
    assert not store()
    tmp_path.chmod(0o755)
    (entry,) = store()
    devices = jax.local_devices()[:1]
    assert program_store.load(entry, devices)
    assert not program_store.load(entry.rename(entry.with_stem("another")), devices)
    entry.with_stem("another").rename(entry).chmod(0o666)
    assert not program_store.load(entry, devices)
    entry.chmod(0o600)
    monkeypatch.setattr(os, "getuid", lambda: entry.stat().st_uid + 1)
    assert not program_store.load(entry, devices)


def test_the_key_covers_the_source_and_the_flags(store, monkeypatch):
    assert len(store()) == len(store()) == 1
    monkeypatch.setattr(program_store, "_environment", lambda: ("another release",))
    assert len(store()) == 2
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false")
    assert len(store()) == 3
    with jax.default_matmul_precision("highest"):
        assert len(store()) == 4
    monkeypatch.setenv("JAXCR_CACHE", "off")
    assert len(store(2)) == 4


def test_the_oldest_entries_go_when_it_is_full(store, tmp_path, monkeypatch):
    (first,) = store(1)
    os.utime(first, (0, 0))
    (tmp_path / "notes.txt").write_bytes(bytes(10**6))
    monkeypatch.setattr(program_store, "MOST_BYTES", 1.5 * first.stat().st_size)
    assert len(store(2)) == 2
    assert not first.exists()


def test_a_users_function_is_not_kept(cohort, store):
    fit = jaxcr.cox("Surv(months, event) ~ x + a", cohort)
    fit.bootstrap(1), jaxcr.derive(lambda b: b[0], fit).tidy()
    before = store()
    jaxcr.derive(lambda b: 98765.4321 * b[0], fit).bootstrap(1).tidy(method="bca")
    secret = np.float64(98765.4321).tobytes()
    assert not any(secret in x.read_bytes() for x in store())
    assert len(store()) <= len(before) + 3  # the fit's own, which this process had to make again


def test_an_upgrade_under_a_live_process_stores_nothing(tmp_path):
    shutil.copytree(ROOT / "jaxcr", tmp_path / "jaxcr")
    script = """
import pathlib, sys, numpy, jaxcr.core
source = pathlib.Path(jaxcr.core.curves.__file__)
assert source.is_relative_to(sys.argv[1])
source.write_text(source.read_text() + "# the next release")
from jaxcr.engine import stages
from jaxcr.engine.programs import kernels
assert kernels.evaluate(stages._quotient, kernels.Resident(0.0), *numpy.ones((2, 1))) == 1
"""
    environment = os.environ | {"JAXCR_CACHE": str(tmp_path / "programs")}
    command = [sys.executable, "-c", script, tmp_path]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True, timeout=200)
    assert not list((tmp_path / "programs").iterdir())


@pytest.mark.parametrize("lacking", ["values", "unregister_event_listener"])
def test_it_turns_itself_off_where_jax_lacks_what_it_needs(store, monkeypatch, lacking):
    if lacking == "values":
        monkeypatch.setattr(jax, "config", object())
    else:
        monkeypatch.delattr(jax.monitoring, lacking)
    assert not store()
