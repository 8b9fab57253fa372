"""Picking columns by the `field` that a user gives."""

from collections.abc import Sequence

from mcsim.io.source import Source, Unsettled


def stated_fields(source: Source, names: Sequence[str], counts: Sequence[int]) -> list[int] | None:
    """Return the positions of the columns that `source.field` picks, or None if it is not given.

    `counts` lists how many columns may be picked. Raises Unsettled for any other number, and for a
    column that is missing, ambiguous or picked twice.
    """
    if source.field is None:
        return None
    fields = source.field if isinstance(source.field, tuple) else (source.field,)
    if len(fields) not in counts:
        allowed = " or ".join(map(str, counts))
        raise which_field(f"`field` picks {len(fields)} columns, not {allowed}", names, counts[-1])
    positions = []
    for field in fields:
        wanted = str(field).strip().upper()
        matches = [i for i, name in enumerate(names) if wanted in (str(i), name.upper())]
        if len(matches) != 1:
            cause = f"has {len(matches) or 'no'} columns {field!r}"
            raise which_field(cause, names, len(fields))
        positions += matches
    if len(set(positions)) < len(positions):
        raise which_field("`field` picks a column twice", names, len(fields))
    return positions


def which_field(cause: str, names: Sequence[str], count: int) -> Unsettled:
    """Return the error that lists a file's columns and asks for `count` of them in `field`."""
    example = list(range(count)) if count > 1 else 0
    return Unsettled(f"{cause} (its columns: {labels(names, range(len(names)))})", field=example)


def labels(names: Sequence[str], positions: Sequence[int]) -> str:
    """List up to 50 columns for a message, in the form "0 I_STOKES, 1 Q_STOKES"."""
    return ", ".join(f"{i} {names[i]}".strip() for i in positions[:50])
