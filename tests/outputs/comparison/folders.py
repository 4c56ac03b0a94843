"""Run folders for comparisons. Some hold a made-up policy, so that the right answer is known."""

import json
from dataclasses import replace
from unittest.mock import patch

from scapi.outputs.folders import files
from scapi.outputs.folders.portfolio import opening_files
from scapi.outputs.folders.run import result_files
from scapi.problem.portfolio import renamed


def save(result, folder, **settings):
    problem = result.problem.with_settings(**settings)
    folder.mkdir(parents=True)
    with patch("scapi.outputs.report.page.render_report", return_value=""):  # it takes a second, and is not read
        contents = opening_files(renamed(problem, "fund")) | result_files(result)
    for name, content in contents.items():
        (folder / name).write_bytes(content)
    return folder


def shifted(result, field=0.0, rate=0.0):
    """With a constant added to the field at each knot, and another to the certificate."""
    coefficients = result.policy.field.coefficients.copy()
    coefficients[:, 0] += field
    policy = replace(result.policy, field=replace(result.policy.field, coefficients=coefficients))
    rates = result.certainty_equivalent
    rates = replace(rates, estimate=rates.estimate + rate, lower=rates.lower + rate, upper=rates.upper + rate)
    return replace(result, policy=policy, certainty_equivalent=rates)


def study(folder, runs):
    manifest = {"format": files.FORMAT, "name": "fund", "runs": [{"folder": run} for run in runs]}
    folder.mkdir(exist_ok=True)
    (folder / files.STUDY).write_text(json.dumps(manifest))
    return folder
