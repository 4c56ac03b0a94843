import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import scapi
from tests.outputs.tracking.support import logged_runs
from tests.runs.support import MERTON, environment, small_problem
from tests.runs.traded import quick_fits

AWKWARD = """\
market:
  risk_free: 0.02
  assets: ["S&P <500>", time]
  excess_return: [0.05, 0.01]
  covariance: [[0.04, 0.002], [0.002, 0.005]]
  factors: [time, t]
  loadings: [[0.01, -0.004], [0.001, 0.002]]
  mean_reversion: [[0.3, 0], [0, 0.5]]
  factor_mean: [0, 0]
  factor_covariance: [[0.36, 0], [0, 0.25]]
  cross_covariance: [[-0.06, 0], [0, 0.01]]
investor: {risk_aversion: 5, horizon: 2}
constraints: {lower: 0, budget: {max: 1}}
solver: {certificate_paths: 256, iterations: 2, anchors: 64}
"""

# A machine that has the model's requirements but not scapi. It reports what scapi's modules import.
ELSEWHERE = """
import builtins, importlib.util, json, os, sys
import mlflow.pyfunc, pandas

sys.meta_path[:] = [finder for finder in sys.meta_path if "scapi" not in finder.__module__]
sys.path[:] = [path for path in sys.path if not os.path.exists(os.path.join(path, "scapi", "__init__.py"))]
assert importlib.util.find_spec("scapi") is None
imported, load = set(), builtins.__import__

def watched(name, scope=None, *rest, **options):
    if (scope or {}).get("__name__", "").startswith("scapi"):
        imported.add(name.partition(".")[0])
    return load(name, scope, *rest, **options)

builtins.__import__ = watched
points = pandas.DataFrame({"t": [1, -1, 0], "unused": "x", "time_": [0, 1, 2], "time": [0.5, 0.0, -1.0]}, [7, 8, 9])
weights = mlflow.pyfunc.load_model(sys.argv[1]).predict(points)
print(json.dumps([weights.to_dict("split"), sorted(imported - sys.stdlib_module_names - {"scapi"})]))
"""


# An asset has the name of the column of spending.
AWKWARD_SPENDER = AWKWARD.replace('500>", time]', '500>", spending]').replace(
    "investor: {",
    """\
  risk_free_loadings: [0.01, 0]
  relative_to: {variance: 0.001}
investor: {spending: {discount: 3%, bequest: 5}, """,
)


@pytest.mark.parametrize(
    ("text", "columns"),
    [(AWKWARD + "trading: {cost: 0.2%, per_year: 1}", ["time"]), (AWKWARD_SPENDER, ["spending", "spending_"])],
    ids=["saver with costs", "spender"],
)
def test_the_model_loads_in_a_new_process_without_scapi_and_matches_columns_by_name(server, text, columns):
    import mlflow.artifacts

    with quick_fits():
        result = scapi.solve(small_problem(text), tracking=True)
    uri = f"runs:/{logged_runs()[0].info.run_id}/policy"
    elsewhere = environment(XDG_CACHE_HOME=str(Path("cache").absolute()), **server)
    done = subprocess.run([sys.executable, "-c", ELSEWHERE, uri], env=elsewhere, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    weights, imported = json.loads(done.stdout)
    assert (weights["columns"], weights["index"]) == (["S&P <500>", *columns], [7, 8, 9])
    points = [0, 1, 2], [[0.5, 1], [0, -1], [-1, 0]]
    expected = np.column_stack([result.policy(*points), result.policy.spending(*points)])
    np.testing.assert_allclose(weights["data"], expected[:, : 1 + len(columns)], atol=1e-12)

    folder = Path(mlflow.artifacts.download_artifacts(uri, dst_path="model"))
    required = set(re.findall(r"^([\w-]+)==", (folder / "requirements.txt").read_text(), re.MULTILINE))
    assert "scapi" not in required
    assert {"numpy", "numba"} <= set(imported) <= required | {"llvmlite"}  # which Numba pins
    assert not list(folder.rglob("*.pkl"))


def test_a_model_without_factors_takes_only_the_time_and_refuses_bad_input(server):
    import mlflow.pyfunc

    scapi.solve(small_problem(MERTON), tracking=True)
    model = mlflow.pyfunc.load_model(f"runs:/{logged_runs()[0].info.run_id}/policy")
    expected = pd.DataFrame({"stocks": [0.25, 0.25], "bonds": [0.25, 0.25]})
    pd.testing.assert_frame_equal(model.predict({"time": [0, 5]}), expected)
    pd.testing.assert_frame_equal(model.predict(model.input_example), expected[:1])
    with pytest.raises(mlflow.MlflowException, match=r"missing inputs \['time'\]"):
        model.predict({"t": [0.0]})
    with pytest.raises(scapi.InputError, match="outside the plan"):
        model.predict({"time": [11]})
    with pytest.raises(scapi.InputError, match="array of numbers"):
        model.predict(pd.DataFrame({"time": ["tomorrow"]}))
