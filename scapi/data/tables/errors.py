"""The limits on a file's size, and the errors of a reader, which does not know the key that names its file."""

from scapi.problem.messages import BadKeyError

MOST_BYTES = 500_000_000
MOST_CELLS = 50_000_000
MOST_SHEET_CELLS = 20_000_000  # each passes through a Python object
MOST_COLUMNS = 20_000
MOST_DATES = 200_000


class TableError(Exception):
    """A reason, and perhaps the key of the source that settles it: "Set <key>.<setting> to <choices>"."""

    def __init__(self, reason: str, setting: str = "", choices: str = "") -> None:
        super().__init__(reason)
        self.reason, self.setting, self.choices = reason, setting, choices

    def at(self, key: str) -> BadKeyError:
        """The error as the user sees it, for the source at `key`."""
        fix = f" Set {key}.{self.setting} to {self.choices}." if self.setting else ""
        return BadKeyError(key, self.reason + fix)


class NoTableError(TableError):
    """There is no dated table here, so another sheet may be tried."""


def check_size(label: str, count: int, most: int, noun: str) -> None:
    if count > most:
        raise TableError(
            f"{label} is too large: it has at least {count:,} {noun}, and the limit is {most:,}. "
            "Keep only the columns and dates that you need."
        )
