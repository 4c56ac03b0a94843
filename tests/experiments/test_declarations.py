import ast
from pathlib import Path

import pytest

import experiments
import scapi
from experiments.declaring import Arm, Contrast, Dots, Study
from experiments.studies import NAMES, declared
from scapi import reference

FOLDER = Path(experiments.__file__).parent
# These ask what more paths, or a second grid, buy.
UNMATCHED = {
    ("second candidate", "concentrated, eight passes"),
    ("Euler, Richardson, 8 steps", "Euler, 8 steps"),
    ("Euler, Richardson, 128 steps", "Euler, 128 steps"),
}


def nominal_budget(arm):
    settings = arm.build(1).solver
    passes = 1 if settings.evaluation == "once" else settings.iterations
    grids = 3 if settings.richardson else 1
    return passes * grids * (settings.anchors or 1) * (settings.paths or 1) * (settings.steps or 1)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("quick", [False, True])
def test_every_arm_is_a_valid_problem_that_starts_from_no_reference(name, quick):
    for arm in declared(name, quick).arms:
        settings = arm.build(7).solver
        assert settings.seed == 7
        assert settings.first_field != "auto" or not arm.solves


@pytest.mark.parametrize("name", NAMES)
def test_contrasts_have_matched_budgets(name):
    study = declared(name)
    arms = {arm.name: arm for arm in study.arms if arm.solves}
    pairs = {(each.arm, each.baseline) for each in study.contrasts if each.baseline in arms} - UNMATCHED
    assert {pair for pair in pairs if nominal_budget(arms[pair[0]]) != nominal_budget(arms[pair[1]])} == set()


def test_every_module_of_studies_is_listed():
    assert {path.stem for path in (FOLDER / "studies").glob("*.py")} == {*NAMES, "__init__", "recipes"}


def test_studies_and_measures_use_the_public_interface_alone():
    public = {"scapi": {*scapi.__all__, "reference"}, "reference": set(reference.__all__)}
    for path in (*FOLDER.glob("studies/*.py"), *FOLDER.glob("measures/*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                modules = [getattr(node, "module", None) or alias.name for alias in node.names]
                assert not [name for name in modules if name.startswith(("scapi.", "experiments.harness"))], path
            elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in public:
                assert node.attr in public[node.value.id], path


@pytest.mark.parametrize(
    ("names", "contrasts", "panels", "message"),
    [
        (["a b", "A, b"], [], [], "share the folders"),
        (["a"], [Contrast("a", "b")], [], r"no arm is named \['b'\]"),
        (["a"], [], [Dots("", ["c"])], r"no arm is named \['c'\]"),
    ],
)
def test_a_slip_in_a_name_is_found_before_any_work(names, contrasts, panels, message):
    with pytest.raises(ValueError, match=message):
        Study("", 1, [Arm(name, "one-factor", ()) for name in names], (), contrasts, panels)
