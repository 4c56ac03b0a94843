"""The folder of a backtest. Each refit is saved as it ends, so a stopped backtest loses only those under way."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

import numpy as np

from scapi.backtest.refit import Fitted, Record, Refit
from scapi.errors import InputError
from scapi.iteration.policy import Policy
from scapi.problem.messages import joined
from scapi.runs import files, loading
from scapi.runs.backtesting.plan import Plan
from scapi.runs.claims import Claim

MANIFEST, REFITS = "backtest.json", "refits"


class Folder:
    def __init__(self, claim: Claim, plan: Plan) -> None:
        self.path, self.write, self._plan = claim.path, claim.write, plan
        self._refits = Claim(claim.path / REFITS, MANIFEST, None)

    def save(self, refit: Refit) -> None:
        arrays = {"record": np.array(json.dumps(asdict(refit.record)))}
        if fitted := refit.fitted:
            arrays |= fitted.policy.to_arrays() | {"static": fitted.static, "equal": fitted.equal}
        self._refits.path.mkdir(exist_ok=True)
        self._refits.write(self._name(refit.start), files.arrays_file(arrays))

    def saved(self) -> dict[int, Refit]:
        starts = (start for chain in self._plan.schedule.chains for start in chain)
        return {start: self._read(start) for start in starts if (self._refits.path / self._name(start)).exists()}

    def _read(self, start: int) -> Refit:
        path = self._refits.path / self._name(start)
        with loading.reading(path, "delete it to have that refit done again"):
            arrays = loading.read_arrays(path)
            record = Record(**json.loads(arrays["record"].item()))
            if record.status == "failed":
                return Refit(start, record, None)
            return Refit(start, record, Fitted(Policy.from_arrays(arrays), arrays["static"], arrays["equal"]))

    def _name(self, start: int) -> str:
        return f"{self._plan.date(start)}.npz"


@contextmanager
def claimed(out: Path | None, plan: Plan, resume: bool) -> Iterator[Folder]:
    if out and not resume and (out / MANIFEST).exists():
        state = "a finished backtest" if (out / files.SUMMARY).exists() else "a backtest that is going or was stopped"
        raise InputError(f"{out} already holds {state}. Choose another folder with --out, or pass --resume.")
    claim = Claim.of(out, f"{plan.mandate.name}-backtest", MANIFEST, resume)
    try:
        with claim.locked():
            if (claim.path / REFITS).exists():
                _require_same(claim.path, plan)
            else:
                content = files.manifest_file(plan.mandate.name, params=plan.params(), fingerprints=plan.fingerprints())
                claim.write(MANIFEST, content)
            yield Folder(claim, plan)
    finally:
        claim.give_back()


def _require_same(folder: Path, plan: Plan) -> None:
    manifest, now = loading.read_manifest(folder, MANIFEST), plan.fingerprints()
    with loading.reading(folder / MANIFEST, "run the backtest again in another folder"):
        changed = [f"`{name}:`" for name in now if manifest["fingerprints"][name] != now[name]]
    if changed:
        raise InputError(
            f"--resume: {folder} holds a backtest that differs in {joined(changed)}. "
            "Give the same files and --set as before, or another --out."
        )
