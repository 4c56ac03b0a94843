"""The κ audit and the paper's other checks of the adjoint. docs/audit.md explains them."""

from scapi.audit.design import Design
from scapi.audit.running import run_audit

__all__ = ["Design", "run_audit"]
