"""model.json is a stored format, and a folder reads without PyTorch."""

import json
import subprocess
import sys
from dataclasses import replace

from scapi.diffusion.model import outline
from scapi.diffusion.model.outline import Outline
from scapi.problem.settings import Settings
from tests.diffusion import textbook


def test_a_new_setting_is_written_only_where_it_is_set(monkeypatch):
    class Wider(Settings):
        patience: int = 3

    plain = Outline.of(textbook.pairs().problem)
    text = plain.to_json()
    monkeypatch.setattr(outline, "APPLICABLE", [*outline.APPLICABLE, "patience"])
    assert replace(plain, solver=Wider()).to_json() == text
    assert json.loads(replace(plain, solver=Wider(patience=5)).to_json())["solver"]["patience"] == 5


def test_the_outline_and_the_result_import_no_pytorch():
    code = "import sys, scapi.diffusion.model.outline, scapi.diffusion.result; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
