import json
import shutil
from pathlib import Path

import pytest

import scapi
from scapi.diffusion.model.outline import Outline
from scapi.outputs.comparison.comparing import compare
from scapi.problem.file.python import load_model
from tests.runs.models import STEERING, write_model


def saved_as(solved_model, name, problem, value=1.0, lift=1.0):
    """The solved run's folder, as if of this problem and with its value and first action scaled."""
    folder = shutil.copytree(solved_model[1], Path(name))
    (folder / "model.json").write_text(Outline.of(problem).to_json())
    summary = json.loads((folder / "summary.json").read_text())
    summary["value"] = {key: value * end for key, end in summary["value"].items()}
    summary["action"]["lift"] *= lift
    (folder / "summary.json").write_text(json.dumps(summary))
    return folder


def test_a_budget_is_judged_against_the_seeds_however_small_the_values_unit(solved_model):
    problem = solved_model[0].problem
    folders = [
        saved_as(
            solved_model,
            f"{anchors}-{seed}",
            problem.with_settings(anchors=anchors, seed=seed),
            value=1e-15 * (level + 0.001 * seed),
            lift=level**0.001 + 0.01 * seed,
        )
        for anchors, level in ((32, 1.1), (64, 1.0))
        for seed in range(3)
    ]
    comparison = compare(folders)
    outcomes = {verdict.quantity: verdict.outcome for verdict in comparison.verdicts}
    assert outcomes == {"actions": "within_noise", "value": "exceeds_noise"}
    difference = comparison.metrics()["group_1.difference.value"]
    assert difference / solved_model[0].value.estimate == pytest.approx(1e-16, abs=1e-20)
    assert "Settings that differ: solver.anchors." in comparison.text()
    assert "The models differ" not in comparison.text()
    assert comparison.files()["comparison.png"].startswith(b"\x89PNG")


def test_a_changed_function_is_named(solved_model, tmp_path):
    changed = load_model(write_model(tmp_path, STEERING.replace("a - 0.5 * s", "a - 0.6 * s")))
    text = compare([solved_model[1], saved_as(solved_model, "changed", changed, value=3, lift=2)]).text()
    for words in ("Settings that differ: drift.", "cannot tell from one seed", "intervals are apart", "models differ"):
        assert words in text


def test_a_portfolio_and_a_diffusion_are_not_compared(solved, solved_model):
    with pytest.raises(scapi.InputError, match=r"holds a portfolio and .* holds a diffusion"):
        compare([solved[1], solved_model[1]])
