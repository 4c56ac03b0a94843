"""A summary of one seed's κ banks. The harness writes every bank to banks.csv."""

import scapi
from experiments.declaring import Curve, Findings


def kappas(result: scapi.Result) -> Findings:
    """The largest of each κ and of its upper end, and the number of banks with each verdict."""
    assert result.audit
    table = result.audit.table()
    clouds = {f"each_{name}": Curve(table.iterate, table[name]) for name in ("kappa_occ", "kappa_dir")}
    return {**result.audit.largest, **result.audit.verdicts, "threshold": result.audit.threshold, **clouds}
