import sys
from pathlib import Path

import pytest

import scapi
from scapi.problem.file.python import load_model
from scapi.runs.sources import open_source

MODEL = """\
import scapi

def make(horizon=2):
    return scapi.Diffusion(
        drift=lambda t, s, a: a,
        diffusion=lambda t, s, a: s[..., None],
        terminal_reward=lambda s: -s[:, 0] ** 2,
        horizon=horizon, start=[1], actions=1, lower=-1, upper=1, state_names=["höhe"],
    )
"""


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


def test_a_file_runs_as_a_module_and_prints_only_to_stderr(capsys):
    ending = "print('hello')\nproblem = make(3)\nif __name__ == '__main__':\n    raise SystemExit"
    Path("signal.py").write_text(MODEL + ending, encoding="utf-8")
    found = [load_model(source) for source in ("signal.py", "signal.py:make")]
    assert [(problem.name, problem.horizon) for problem in found] == [("signal", 3), ("signal-make", 2)]
    assert capsys.readouterr() == ("", "hello\nhello\n")
    assert hasattr(sys.modules["signal"], "SIGINT")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_is_read(encoding):
    Path("model.py").write_text(MODEL, encoding=encoding, newline="\r\n")
    assert load_model("model.py:make").state_names == ("höhe",)


def test_a_file_may_define_a_portfolio_whose_keys_can_all_be_set():
    Path("fund.py").write_text("import scapi\nproblem = scapi.load_problem('merton')")
    assert open_source("fund.py")(["investor.horizon=7"]).investor.horizon == 7


@pytest.mark.parametrize(
    ("content", "source", "message"),
    [
        (MODEL, "modle.py", "modle.py: no such file. Did you mean 'model.py'?"),
        (MODEL, "model.py", "defines no 'problem'. Write `problem = scapi.Diffusion"),
        (MODEL, "model.py:maek", "Did you mean model.py:make?"),
        (MODEL + "mine = make()", "model.py", "Give model.py:mine."),
        ("problem = 3", "model.py", "problem gives a int"),
        ("\nproblem = (", "model.py", "model.py, line 2: SyntaxError"),
        ("import no_such_library", "model.py", "model.py, line 1: ModuleNotFoundError"),
        ("import sys\nsys.exit(0)", "model.py", "model.py, line 2: SystemExit"),
        (MODEL + "problem = make(-1)", "model.py", "model.py, line 4: horizon"),
        (MODEL.encode("cp1252"), "model.py", "model.py, line 8: is not in UTF-8"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_bad_file_is_named_with_its_line(content, source, message):
    Path("model.py").write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(scapi.InputError) as refusal:
        load_model(source)
    assert message in str(refusal.value)


def test_load_problem_never_runs_a_python_file():
    Path("model.py").write_text("open('ran', 'w')")
    with pytest.raises(scapi.InputError, match="from model import problem"):
        scapi.load_problem("model.py")
    assert not Path("ran").exists()
