"""What the manual names works at its path, in a process that has imported nothing else."""

import pytest

import scapi
from tests.runs.support import modules_after


@pytest.mark.parametrize(
    "code",
    [
        "scapi.reference.solve",
        "assert 'market:' in scapi.problem.dump_problem(scapi.load_problem('industries'))",
        "scapi.data.tables.read_table",
        "from scapi.problem import load_problem, Diffusion; "
        "assert (load_problem, Diffusion) == (scapi.load_problem, scapi.Diffusion)",
    ],
)
def test_a_public_path_works_after_a_plain_import(code):
    assert "scapi" in modules_after(f"import scapi; {code}")


def test_an_unknown_name_is_an_attribute_error():
    assert not hasattr(scapi, "nothing")
    assert not hasattr(scapi.data, "nothing")


def test_dir_lists_what_is_public_whatever_has_been_imported():
    assert all(hasattr(scapi, name) for name in dir(scapi))
    assert set(dir(scapi)) == {*scapi.__all__, "data", "problem", "reference"}
    assert {"backtest", "compare", "evaluate"} <= set(dir(scapi))
