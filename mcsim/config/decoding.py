"""Between plain tables and typed settings, with refusals that name the key and the cure."""

import types
import typing
from typing import Any

import msgspec
from msgspec import Struct, inspect

from mcsim.base.errors import InputError
from mcsim.base.wording import nearest
from mcsim.io.objects import PythonObject

_OF_OTHER_PROGRAMS = {
    "nest": 'State ordering = "nested" or "ring".',
    "purify_e": "Only B can be purified, with `purify_b`.",
}
_LEVELS = "For a level in each pixel, give their inverse squares as `hits`, or a `matrix`."
_OF_A_WRONG_VALUE = {
    "noise": "In Python, give an mcsim.Noise.",
    "channels": "For an observation that is a table for each, by its name.",
    "frequency_ghz": "The unit is GHz.",
    "beam": "That is a file or an array of B_l; a width is `beam_fwhm_arcmin`.",
    "sigma_t_uk": _LEVELS,
    "sigma_p_uk": _LEVELS,
}


def decode(value: Any, annotation: Any, key: str = "") -> Any:
    """A plain value as the type that is wanted. Raises InputError, naming `key`, if it is not."""
    is_union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
    options = typing.get_args(annotation) if is_union else (annotation,)
    structs = [o for o in options if isinstance(o, type) and issubclass(o, Struct)]
    container, members = typing.get_origin(annotation), typing.get_args(annotation)
    if isinstance(value, dict) and structs:
        return _struct(value, structs, key)
    if isinstance(value, dict) and container is dict and members[1] is not Any:
        return {
            str(name): decode(item, members[1], f"{key}.{name}") for name, item in value.items()
        }
    lists = [option for option in options if typing.get_origin(option) is tuple]
    if isinstance(value, list | tuple) and structs and lists:  # of files
        return decode(value, lists[0], key)
    if isinstance(value, list | tuple) and container is tuple:
        return tuple(decode(item, members[0], f"{key}.{i}") for i, item in enumerate(value))
    try:
        if isinstance(value, PythonObject):
            return msgspec.convert(str(value), annotation) and value
        return msgspec.convert(value, annotation)
    except msgspec.ValidationError:
        wanted, hint = _describe(inspect.type_info(annotation)), _hint(key, _OF_A_WRONG_VALUE)
        raise InputError(f"{key}: {repr(value)[:60]} will not do. Give {wanted}.{hint}") from None


def encode(value: Any) -> Any:
    """Settings as plain tables, without the keys that are unset or empty."""
    if isinstance(value, Struct):
        config = value.__struct_config__
        tag = {config.tag_field: config.tag} if config.tag else {}
        items = msgspec.structs.asdict(value).items()
        return tag | {name: encode(item) for name, item in items if item is not None and item != {}}
    if isinstance(value, dict):
        return {name: encode(item) for name, item in value.items()}
    return [encode(item) for item in value] if isinstance(value, list | tuple) else value


def _hint(key: str, hints: dict[str, str]) -> str:
    name = key.rpartition(".")[2]
    return f" {hints[name]}" if name in hints else ""


def _struct(table: dict[str, Any], candidates: list[type[Struct]], key: str) -> Struct:
    table, prefix, chosen = dict(table), f"{key}." if key else "", candidates[0]
    tag_field = chosen.__struct_config__.tag_field
    if tag_field:
        by_tag = {str(c.__struct_config__.tag): c for c in candidates}
        if tag_field not in table:
            raise InputError(
                f"{prefix}{tag_field} is missing. Set it to one of {', '.join(by_tag)}."
            )
        given = str(table.pop(tag_field))
        if given not in by_tag:
            raise InputError(f"{prefix}{tag_field}: {given!r} is unknown. {nearest(given, by_tag)}")
        chosen = by_tag[given]
    fields = {field.name: field for field in msgspec.structs.fields(chosen)}
    for name in table:
        if name not in fields:
            owners = [
                tag
                for c in candidates
                if name in c.__struct_fields__ and (tag := c.__struct_config__.tag)
            ]
            cure = (
                f"It belongs to {tag_field} = {owners[0]!r}." if owners else nearest(name, fields)
            )
            raise InputError(
                f"{prefix}{name} is not a known key.{_hint(name, _OF_OTHER_PROGRAMS) or ' ' + cure}"
            )
    for name, field in fields.items():
        if field.required and name not in table:
            wanted = _describe(inspect.type_info(field.type))
            raise InputError(f"{prefix}{name} is missing. Give {wanted}.")
    return chosen(
        **{name: decode(v, fields[name].type, prefix + name) for name, v in table.items()}
    )


def _describe(info: inspect.Type) -> str:
    match info:
        case inspect.UnionType(types=options):
            words = [_describe(o) for o in options if not isinstance(o, inspect.NoneType)]
            return ", or ".join(dict.fromkeys(words))
        case inspect.LiteralType(values=values):
            return "one of " + ", ".join(f'"{value}"' for value in values)
        case inspect.IntType() | inspect.FloatType():
            noun = "a whole number" if isinstance(info, inspect.IntType) else "a number"
            limits = {"at least": info.ge, "above": info.gt, "at most": info.le, "below": info.lt}
            limits["divisible by"] = info.multiple_of
            bounds = [f"{word} {limit:g}" for word, limit in limits.items() if limit is not None]
            return f"{noun} that is {' and '.join(bounds)}" if bounds else noun
        case inspect.BoolType():
            return "true or false"
        case inspect.StrType():
            return "text in quotes"
        case inspect.VarTupleType(item_type=inspect.StructType()):
            return "tables in double brackets, such as [[checks]]"
        case inspect.VarTupleType(item_type=inspect.UnionType()):
            return "a list of those"
        case inspect.VarTupleType(item_type=item, min_length=least):
            return f"a list{f' of {least} or more' if least else ''}, each {_describe(item)}"
        case inspect.TupleType(item_types=items):
            return f"a list of {len(items)}, each {_describe(items[0])}"
        case inspect.StructType(fields=fields):
            example = next((field for field in fields if field.required), fields[0])
            return f"a table with keys such as `{example.name}`"
        case inspect.DictType(value_type=inspect.UnionType(types=(inspect.StructType(), *_))):
            return 'at least one table such as [estimators.flat], with kind = "pcl"'
    return "a table"
