"""`load_problem`: a problem from its file, calibrated first if the file gives `data:` in place of `market:`."""

import logging
from collections.abc import Sequence
from pathlib import Path

from scapi.problem.file.reading import changed_problem, read_document
from scapi.problem.portfolio import Problem


class Listener:
    """Receives the remarks of a `data:` file's calibration. This one only logs the warnings."""

    def tell(self, understood: Sequence[str]) -> None:
        """Receive the lines on how the sources were read. They come before the estimate, which may fail."""

    def warn(self, warning: str) -> None:
        logging.getLogger("scapi").warning(warning)


def load_problem(source: str | Path, overrides: Sequence[str] = ()) -> Problem:
    """Read and check a problem file, or the packaged example of that name if there is no such file.

    A file with `data:` is calibrated first.
    overrides: strings such as "investor.horizon=30", applied in order before the checks.
    """
    return load_with_listener(source, Listener(), overrides)


def load_with_listener(source: str | Path, listener: Listener, overrides: Sequence[str]) -> Problem:
    """`load_problem`, with the remarks of a calibration going to `listener`."""
    document, origin = read_document(source, overrides)
    if "data" not in document and all(change.path[0] != "data" for change in origin.changes):
        return changed_problem(document, origin.changes, origin.source, Path(source).stem)
    from scapi.data.mandate import mandate_of  # Only such a file waits for pandas and the readers.

    mandate = mandate_of(document, origin)
    listener.tell(mandate.history.understood)
    return mandate.problem(mandate.calibrate(listener.warn))
