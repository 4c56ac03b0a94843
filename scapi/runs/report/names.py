"""Names from the user, cut to a length that a table can hold."""

from scapi.runs.text import printable


def shortened(name: str, most: int = 72) -> str:
    """Cut in the middle, since long names often differ only at the end."""
    name, half = printable(name), (most - 1) // 2
    return name if len(name) <= most else f"{name[:half]}…{name[-half:]}"
