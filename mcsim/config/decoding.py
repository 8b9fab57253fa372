"""Converts between TOML tables and typed settings, with errors that name the faulty key.

`msgspec.convert` does the conversion, but its errors are unsuitable for users. They give the
location only as text, show the names of estimators and channels as "[...]", and suggest no
correction for a misspelt key. So the rest of this file finds the fault and describes it.
"""

import tomllib
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import msgspec
from msgspec import Struct, inspect

from mcsim.base.errors import InputError
from mcsim.base.wording import nearest
from mcsim.config import schema
from mcsim.config.car import CarSettings
from mcsim.config.keys import as_typed
from mcsim.estimators.base import EstimatorConfig
from mcsim.verdicts.requests import FitSettings, PriorSettings

# Keys that earlier releases had, and what replaces each. The settings stored in an old output
# folder never raise these errors, because `mcsim.store.migration` updates them first.
_REMOVED_KEYS = {
    (EstimatorConfig, "probes"): "Use `exact_accuracy`, as in exact_accuracy = 0.01",
    (FitSettings, "amplitude"): 'Use `parameters`, as in parameters = ["r"]',
}
_CURES_FOR_KEYS_OF_OTHER_PROGRAMS = {
    "nest": 'Set ordering = "nested" or "ring"',
    "band_limited": "This option describes a map, so give --band-limited to `mcsim estimate`",
    "purify_e": "Only B can be purified, with `purify_b`",
}
_CURE_FOR_A_MAP_OF_LEVELS = (
    "If each pixel has its own level, give the levels' inverse squares as `hits`, or give `matrix`"
)
_CURES_FOR_BAD_VALUES = {
    "noise": "In Python, give an mcsim.Noise",
    "channels": "Give one table for each channel, such as [channels.f150]",
    "frequency_ghz": "The unit is GHz",
    "beam": "This key takes a file or an array of B_l; a width is `beam_fwhm_arcmin`",
    "sigma_t_uk": _CURE_FOR_A_MAP_OF_LEVELS,
    "sigma_p_uk": _CURE_FOR_A_MAP_OF_LEVELS,
}
# These keys have so many forms that a description made from their types would be hard to read.
_DESCRIPTIONS = {
    "apodise": 'a table that names a method, such as { method = "C2", radius_deg = 15 }',
    "bands": "a band width such as 10, a list of band edges such as [2, 10, 30], or a file",
}
_LONGEST_VALUE_SHOWN = 60  # characters


def decode(value: Any, annotation: Any, key: str = "") -> Any:
    """Convert tables, lists, numbers and text to the type `annotation`.

    Parameters
    ----------
    value
        Data read from TOML, or Python values converted by `mcsim.config.plain.plain`.
    annotation
        A class of settings, or any other type that msgspec knows.
    key : str, optional
        The dotted key of the value, for messages.

    Raises
    ------
    InputError
        If a key is unknown or missing, or if a value does not have its key's type and range.
    """
    # Not every class of settings forbids unknown fields, so the keys are always checked here.
    for entry_key, entry, entry_type in _entries(value, annotation, key):
        if isinstance(entry, dict) and schema.tables_in(entry_type):
            _require_right_keys(entry, entry_type, entry_key)
    try:
        return msgspec.convert(value, annotation)
    except msgspec.ValidationError:
        faults = (entry for entry in _entries(value, annotation, key) if not _converts(*entry[1:]))
        raise _bad_value(*next(faults)) from None


def encode(value: Any) -> Any:
    """Convert settings to tables that TOML can hold, without the keys that are unset or empty."""
    # `msgspec.to_builtins` would keep None, which TOML lacks, and would drop arrays and functions.
    if isinstance(value, Struct):
        config = value.__struct_config__
        tag = {config.tag_field: config.tag} if config.tag else {}
        items = msgspec.structs.asdict(value).items()
        return tag | {name: encode(item) for name, item in items if item is not None and item != {}}
    if isinstance(value, dict):
        return {name: encode(item) for name, item in value.items()}
    return [encode(item) for item in value] if isinstance(value, list | tuple) else value


def _entries(value: Any, annotation: Any, key: str) -> Iterator[tuple[str, Any, Any]]:
    """Yield (dotted key, value, expected type) for every entry nested inside `value`.

    Inner entries come before their container, so `value` itself comes last.
    """
    types: dict[Any, Any] = {}
    if isinstance(value, dict) and schema.tables_in(annotation):
        fields = schema.fields_of(_class_of(value, annotation, key))
        types = {name: fields[name].type for name in value if name in fields}
    elif isinstance(value, dict) and schema.item_type(annotation, dict):
        types = dict.fromkeys(value, schema.item_type(annotation, dict))
    elif isinstance(value, list | tuple) and schema.item_type(annotation, tuple):
        types = dict.fromkeys(range(len(value)), schema.item_type(annotation, tuple))
    for name, entry_type in types.items():
        yield from _entries(value[name], entry_type, _joined(key, name))
    yield key, value, annotation


def _joined(key: str, name: object) -> str:
    return f"{key}.{name}" if key else str(name)


def _class_of(table: dict[str, Any], annotation: Any, key: str) -> type[Struct]:
    """Return the settings class that a TOML table should be converted to.

    If `annotation` allows several classes, an entry of the table, such as `kind`, chooses one.
    """
    classes = schema.tables_in(annotation)
    tag_field = classes[0].__struct_config__.tag_field
    if tag_field is None:
        return classes[0]
    by_tag = {str(candidate.__struct_config__.tag): candidate for candidate in classes}
    tag_key = _joined(key, tag_field)
    if tag_field not in table:
        raise InputError(
            f"{tag_key} is missing", f"Set it to one of {', '.join(by_tag)}", kind="missing key"
        )
    tag = str(table[tag_field])
    if tag not in by_tag:
        raise InputError(
            f"{tag_key} = {tag!r} is unknown", nearest(tag, by_tag), kind="unknown name"
        )
    return by_tag[tag]


def _require_right_keys(table: dict[str, Any], annotation: Any, key: str) -> None:
    """Raise InputError if a table has an unknown key, or lacks a key that has no default."""
    settings_class = _class_of(table, annotation, key)
    fields = schema.fields_of(settings_class)
    for name in table:
        if name not in fields and name != settings_class.__struct_config__.tag_field:
            raise _unknown_key(name, settings_class, annotation, as_typed(_joined(key, name)))
    for name, field in fields.items():
        if field.required and name not in table:
            raise InputError(
                f"{as_typed(_joined(key, name))} is missing",
                f"Give {_describe(inspect.type_info(field.type))}",
                kind="missing key",
            )


def _unknown_key(name: str, settings_class: type[Struct], annotation: Any, key: str) -> InputError:
    for (owner, removed_name), replacement in _REMOVED_KEYS.items():
        if name == removed_name and issubclass(settings_class, owner):
            return InputError(f"the key {key} has been removed", replacement, kind="removed key")
    owners = [other for other in schema.tables_in(annotation) if name in other.__struct_fields__]
    if name in _CURES_FOR_KEYS_OF_OTHER_PROGRAMS:
        cure = _CURES_FOR_KEYS_OF_OTHER_PROGRAMS[name]
    elif settings_class is CarSettings and name == "file":
        cure = "A file gives the whole geometry, so give either the path alone or the other keys"
    elif settings_class is PriorSettings:
        cure = 'A prior has `sigma` and `centre`. Put a dotted name in quotes: "f093.gain" = 0.01'
    elif owners:
        config = owners[0].__struct_config__
        cure = f"This key belongs to {config.tag_field} = {config.tag!r}"
    else:
        cure = nearest(name, settings_class.__struct_fields__)
    return InputError(f"{key} is not a known key", cure, kind="unknown key")


def _converts(value: Any, annotation: Any) -> bool:
    try:
        msgspec.convert(value, annotation)
    except msgspec.ValidationError:
        return False
    return True


def _bad_value(key: str, value: Any, annotation: Any) -> InputError:
    name = key.rpartition(".")[2]
    wanted = _DESCRIPTIONS.get(name) or _describe(inspect.type_info(annotation))
    cure = _CURES_FOR_BAD_VALUES.get(name, "")
    if isinstance(value, float) and value.is_integer() and _converts(int(value), annotation):
        wanted, cure = "a whole number", f"Write {int(value)}, without a decimal point"
    if isinstance(value, str):
        with suppress(ValueError, RecursionError):  # the text is not a TOML value
            if _converts(tomllib.loads(f"unquoted = {value}")["unquoted"], annotation):
                cure = f"Write {value}, without quotes"
    shown = ("the text " if isinstance(value, str) else "") + repr(value)[:_LONGEST_VALUE_SHOWN]
    return InputError(f"{as_typed(key)} must be {wanted}; got {shown}", cure)


def _describe(info: inspect.Type) -> str:
    """Return a type in words, such as "a whole number that is at least 1"."""
    match info:
        case inspect.Metadata(extra_json_schema={"description": description}):
            return str(description)
        case inspect.UnionType(types=members):
            words = [_describe(kind) for kind in members if not isinstance(kind, inspect.NoneType)]
            return ", or ".join(dict.fromkeys(words))
        case inspect.LiteralType(values=values):
            return "one of " + ", ".join(f'"{value}"' for value in values)
        case inspect.IntType() | inspect.FloatType():
            noun = "a whole number" if isinstance(info, inspect.IntType) else "a number"
            limits = {"at least": info.ge, "above": info.gt, "at most": info.le, "below": info.lt}
            bounds = [f"{word} {limit:g}" for word, limit in limits.items() if limit is not None]
            return f"{noun} that is {' and '.join(bounds)}" if bounds else noun
        case inspect.BoolType():
            return "true or false"
        case inspect.StrType():
            return "text in quotes"
        case inspect.VarTupleType(item_type=inspect.StructType()):
            return "tables in double brackets, such as [[checks]]"
        case inspect.VarTupleType(item_type=inspect.UnionType()):
            return "a list of such values"
        case inspect.VarTupleType(item_type=item, min_length=least):
            length = f" of {least} or more items" if least else ""
            return f"a list{length} in which each item is {_describe(item)}"
        case inspect.TupleType(item_types=items):
            return f"a list of {len(items)} items in which each is {_describe(items[0])}"
        case inspect.StructType(fields=fields):
            example = next((field for field in fields if field.required), fields[0])
            return f"a table with keys such as `{example.name}`"
        case inspect.DictType(value_type=inspect.UnionType(types=(inspect.StructType(), *_))):
            return 'at least one table such as [estimators.flat], with kind = "pcl"'
    return "a table"
