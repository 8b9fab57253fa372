"""Sky maps and noise matrices."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from mcsim.arrays import Array
from mcsim.errors import InputError
from mcsim.io.disk import replacing
from mcsim.io.fields import labels, stated_fields, which_field
from mcsim.io.files import require_memory
from mcsim.io.healpix import (
    LARGEST_VALUE,
    LAYOUT_FACTS,
    UNSEEN,
    MapFile,
    coarser,
    open_extensions,
    open_map,
    refine,
)
from mcsim.io.objects import PythonObject
from mcsim.io.source import Reading, Source, Unsettled, cure, reading
from mcsim.io.text import ascii_escaped
from mcsim.io.units import is_stated, reciprocal, to_microkelvin, without_antenna
from mcsim.sphere import grid
from mcsim.sphere.frames import Frame
from mcsim.sphere.labels import STOKES

_POLARISED_FACTS = (*LAYOUT_FACTS, "units", "convention")
_STOKES_NAMES = {
    "I": r"(STOKES_?)?[IT](_?STOKES|_?MAP)?|TEMP(ERATURE)?|INTENSITY|SIGNAL",
    "Q": r"(STOKES_?)?Q(_?STOKES|_?MAP|[_-]?POL\w*)?",
    "U": r"(STOKES_?)?U(_?STOKES|_?MAP|[_-]?POL\w*)?",
}
_NOT_SKY = re.compile(r"HIT|N_?OBS|COV|VAR|MASK|WEIGHT|SIGMA|RMS|ERR|NOISE|^[IQU]{2}$", re.I)
_CUT_SKY_COLUMNS = ["SIGNAL", "N_OBS", "SERROR"]
_MATRIX_ENTRIES = ("II", "IQ", "IU", "QQ", "QU", "UU")
_ENTRIES_BY_COUNT = {3: ("II", "QQ", "UU"), 6: _MATRIX_ENTRIES}
_STOKES_BY_COUNT = {1: "I", 2: "QU", 3: "IQU"}
_SINGULAR = 1e-5  # the determinant of a correlation matrix that single precision cannot invert
# Typical pixel values, in µK. The ends catch a CMB map that is out by a factor of 1000.
_PLAUSIBLE_T = (0.15, 1e4)
_PLAUSIBLE_OTHERWISE = (1e-4, 1e4)


class _Part(NamedTuple):
    """The columns of a file, or of one of its extensions, that hold some of I, Q and U."""

    file: MapFile
    fields: list[int]
    stokes: str


def read_sky_map(source: Source, *, antenna: bool = False) -> Reading:
    """T, Q, U as (3, npix) in µK, RING and COSMO; NaN where unseen, and for an absent field.

    With `antenna`, those may be Rayleigh-Jeans µK, and the reading then says so.
    """
    with reading(source, "a sky map", *_POLARISED_FACTS, "premasked", flags=True):
        parts = _spread_over_extensions(source) or [_in_one_place(source)]
        first = parts[0].file
        words: list[str] = []
        layout = first.describe(first.nside)
        require_memory((len(STOKES), 12 * first.nside**2))
        maps = np.full((len(STOKES), 12 * first.nside**2), np.nan)
        units = [unit for file, fields, _ in parts for unit in _units(file, fields)]
        antenna = antenna and all(map(without_antenna, units))
        for file, fields, stokes in parts:
            factors, conversion = _conversion(file, fields, stokes, power=1, antenna=antenna)
            row, words = "IQU".index(stokes[0]), words + conversion
            for pixels, values in file.pieces(fields, file.nside):
                maps[row : row + len(fields), pixels] = factors * values
        if np.isnan(maps).all():
            raise InputError("has no observed pixel; check the file, or choose another `field`")
    held = "".join(part.stokes for part in parts)
    content = {"I": "T alone (no Q, U)", "QU": "Q and U alone (no T)", "IQU": "T, Q, U"}[held]
    origin = f"columns {labels(first.names, parts[0].fields)}"
    if len(parts) > 1:
        origin = f"{len(parts)} extensions"
    words = [f"{content} from {origin}", *layout, *dict.fromkeys(words)]
    if unseen := np.count_nonzero(sum(np.isnan(maps["IQU".index(one)]) for one in held)):
        words.append(f"{unseen} pixels unseen")
    return Reading(maps, "; ".join(words), _unit_doubts(source, maps), first.frame, antenna)


def read_template(source: Source, nside: int) -> Reading:
    """A template as (3, npix), in any unit: NaN where unseen, and zero for an absent field."""
    with reading(source, "a template", *_POLARISED_FACTS):
        pass  # it refuses the facts that only a sky map has
    found = read_sky_map(replace(source, units="uK"))
    if (stored := grid.nside_of(found.values.shape[1])) < nside or stored.bit_count() != 1:
        raise InputError(
            f"{source.file}: has nside {stored}, and the observation {nside}. Give the template at "
            f"nside {nside}, or on a finer grid"
        )
    maps = np.where(np.isnan(found.values).all(axis=1, keepdims=True), 0, found.values)
    description = found.description.replace("; in uK", "")
    if stored > nside:
        maps, description = grid.coarsen(maps, nside), f"{description}; averaged to nside {nside}"
    return Reading(maps, description, frame=found.frame)


def _in_one_place(source: Source) -> _Part:
    file = open_map(source, "uK", _STOKES_BY_COUNT.values())
    fields = stated_fields(source, file.names, (1, 2, 3)) or _stokes_fields(file.names)
    return _Part(file, fields, _STOKES_BY_COUNT[len(fields)])


def _spread_over_extensions(source: Source) -> list[_Part]:
    """I, Q and U where each has an extension of its own, as in HEALPix's cut-sky format.

    They are known by the name of the column or of the extension. Three that all have that format's
    columns are I, Q and U in turn.
    """
    files = open_extensions(source)
    sky = [[i for i, name in enumerate(f.names) if not _NOT_SKY.search(name)] for f in files]
    single = [(f, fields) for f, fields in zip(files, sky, strict=True) if len(fields) == 1]
    stokes = [_named_stokes(f.names[i], str(f.header.get("EXTNAME", ""))) for f, (i,) in single]
    if stokes == ["I"] * len(STOKES) and all(f.names == _CUT_SKY_COLUMNS for f, _ in single):
        stokes = list("IQU")
    parts = [_Part(*one, name) for one, name in zip(single, stokes, strict=True) if name]
    parts.sort(key=lambda part: part.stokes)
    if "".join(part.stokes for part in parts) not in ("QU", "IQU") or single[0][0] is not files[0]:
        return []
    if len({(part.file.nside, part.file.frame) for part in parts}) > 1:
        raise InputError(
            "has I, Q and U in extensions of different nside or frame; make them alike"
        )
    if source.hdu is None and source.field is None:
        return parts
    if open_map(source).hdu in [part.file.hdu for part in parts if part.stokes != "I"]:
        raise InputError(
            "has Q and U in an extension each; leave out `hdu` and `field` to read both"
        )
    return []


def _named_stokes(*names: str) -> str:
    """The Stokes parameter that any of these names stands for, polarisation first; or ""."""
    return next((one for one in "QUI" if _matching(_STOKES_NAMES[one], names)), "")


def read_noise_matrix(source: Source, nside: int, *, literal: bool = False) -> Reading:
    """Each pixel's covariance II IQ IU QQ QU UU as (6, npix) in µK², COSMO; NaN where unseen.

    A larger pixel gets the covariance of the mean of its observed parts, and a smaller one the
    covariance that keeps the white power. Unless it is `literal`, absurd variances are unseen.
    """
    with reading(source, "a noise matrix", *_POLARISED_FACTS, "inverse"):
        file = open_map(_as_entries(source), "uK^2", _ENTRIES_BY_COUNT.values())
        fields = stated_fields(source, file.names, (3, 6)) or _matrix_fields(file.names)
        entries = _ENTRIES_BY_COUNT[len(fields)]
        layout = file.describe(nside)
        factors, conversion = _conversion(file, fields, entries, power=2)
        coarse = coarser(file.nside, nside)
        total, count = np.zeros((len(_MATRIX_ENTRIES), 12 * coarse**2)), np.zeros(12 * coarse**2)
        largest = LARGEST_VALUE**1.5 if source.inverse else np.inf if literal else LARGEST_VALUE
        for pixels, values in file.pieces(fields, coarse, largest):
            values = _inverted(values) if source.inverse else values
            # Map-makers write zeros where they could not solve.
            seen = ~np.isnan(values).any(axis=0) & values.any(axis=0)
            matrices = np.zeros((len(_MATRIX_ENTRIES), seen.sum()))
            matrices[[_MATRIX_ENTRIES.index(e) for e in entries]] = factors * values[:, seen]
            _require_covariances(matrices)
            np.add.at(count, pixels[seen], 1.0)
            for row, matrix_row in zip(total, matrices, strict=True):
                np.add.at(row, pixels[seen], matrix_row)
        if not count.any():
            raise InputError("has no observed pixel; check the file, or choose another `field`")
        total /= np.where(count > 0, count**2, np.nan)
        matrix = refine(total, coarse, nside) * (nside // coarse) ** 2
    parts = [f"{' '.join(entries)} from columns {labels(file.names, fields)}", *layout, *conversion]
    lost = "unseen, zero or singular, and the rest inverted" if source.inverse else "unseen or zero"
    parts.append(f"{np.isnan(matrix[0]).sum()} pixels {lost}")
    sigma = np.sqrt(np.nanmedian(matrix[[0, 3, 5]].max(axis=0)))
    doubts = doubts_about_noise(source, sigma)
    return Reading(matrix, "; ".join(parts), doubts, file.frame)


def doubts_about_noise(source: Source, sigma: float) -> tuple[str, ...]:
    """Warnings about a covariance whose typical pixel has this sigma, in µK."""
    if source.inverse is None and re.search(r"(?<![a-z])inv|inv(?![a-z])", Path(source.file).name):
        advice = cure({"inverse": True})
        return (f"{source.file}: is read as a covariance. If it is the inverse of one, {advice}",)
    return _absurd_size(source, sigma, (1e-3, 1e4), "uK^2")


def covariance_unit(source: Source, unit: str) -> str:
    """The unit of a covariance, from that of the file that holds it or its inverse."""
    if (plain := reciprocal(unit)) and not source.inverse:
        raise Unsettled(f"is in {unit}, as the inverse of a covariance is", inverse=True)
    return plain or unit


def _inverted(entries: Array) -> Array:
    """The inverse of each pixel's matrix, from its six entries or its diagonal; NaN if singular."""
    with np.errstate(all="ignore"):
        if len(entries) == len(STOKES):
            return np.where(entries != 0, 1 / entries, np.nan)
        _require_covariances(entries[:, np.isfinite(entries).all(axis=0)])
        ii, iq, iu, qq, qu, uu = entries
        cofactors = np.array(
            [
                *(qq * uu - qu**2, iu * qu - iq * uu, iq * qu - iu * qq),
                *(ii * uu - iu**2, iq * iu - ii * qu, ii * qq - iq**2),
            ]
        )
        determinant = np.sum(entries[:3] * cofactors[:3], axis=0)
        return np.where(determinant > _SINGULAR * ii * qq * uu, cofactors / determinant, np.nan)


def write_sky_map(
    path: str | Path, maps: Array, *, frame: Frame | None, cards: dict[str, str | int]
) -> None:
    """Write (3, npix) RING, COSMO maps in µK. `cards` cannot override the map's own header."""
    import healpy as hp
    from astropy.io import fits

    columns = [
        fits.Column(f"{name}_STOKES", "D", "uK_CMB", array=np.where(np.isfinite(row), row, UNSEEN))
        for name, row in zip("IQU", maps, strict=True)
    ]
    table = fits.BinTableHDU.from_columns(columns, name="SKY")
    header = table.header
    header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=hp.npix2nside(maps.shape[1]))
    header.update(INDXSCHM="IMPLICIT", OBJECT="FULLSKY", FIRSTPIX=0, LASTPIX=maps.shape[1] - 1)
    header.update(POLAR=True, POLCCONV="COSMO", BAD_DATA=UNSEEN)
    if frame:
        header["COORDSYS"] = {"galactic": "G", "ecliptic": "E", "equatorial": "C"}[frame]
    # astropy warns of long keywords, which it then writes properly as HIERARCH cards.
    with replacing(path) as temporary, warnings.catch_warnings(action="ignore"):
        for key, value in cards.items():
            header.setdefault(key, ascii_escaped(value) if isinstance(value, str) else value)
        table.writeto(temporary)


def _as_entries(source: Source) -> Source:
    """Turn an array of whole matrices (Stokes, Stokes, pixel) into their distinct entries."""
    if not source.is_array or (found := source.array())[0].shape[:-1] != (len(STOKES),) * 2:
        return source
    matrices, unit = found
    if not np.allclose(matrices, matrices.swapaxes(0, 1), atol=0, equal_nan=True):
        raise InputError("is not symmetric in its first two axes; give a covariance in each pixel")
    entries = PythonObject.of_array(matrices[np.triu_indices(len(STOKES))])
    return replace(source, file=entries, units=source.units or unit)


def _stokes_fields(names: Sequence[str]) -> list[int]:
    """The columns of I, of Q and U, or of all three: by name, or failing that by position."""
    sky = [i for i, name in enumerate(names) if not _NOT_SKY.search(name)]
    i, q, u = (_matching(pattern, names) for pattern in _STOKES_NAMES.values())
    others = len(sky) - len(i + q + u)
    if len(q) == len(u) == 1 and (len(i) == 1 or not (i or others)):
        return i + q + u
    if not (q or u):
        if len(i) == 1 and others < 2:
            return i
        if len(i) != 1 and len(sky) not in (0, 2):
            return sky[:3]
    raise which_field("does not say which columns are I, Q and U", names, min(3, len(names)))


def _matrix_fields(names: Sequence[str]) -> list[int]:
    """The columns of the six entries, or of the three variances."""
    found = {
        entry: _matching(rf"((COV|VAR)_?)?{entry.replace('I', '[IT]')}(_?(COV|VAR))?", names)
        for entry in _MATRIX_ENTRIES
    }
    named = tuple(entry for entry in found if found[entry])
    if named in _ENTRIES_BY_COUNT.values() and all(len(found[entry]) == 1 for entry in named):
        return [found[entry][0] for entry in named]
    if len(names) == 6 and not named:
        return list(range(6))
    raise which_field("does not say which columns are II IQ IU QQ QU UU", names, 6)


def _matching(pattern: str, names: Sequence[str]) -> list[int]:
    return [i for i, name in enumerate(names) if re.fullmatch(pattern, name.strip(), re.I)]


def _units(file: MapFile, fields: Sequence[int]) -> list[str]:
    units = [file.source.units or file.units[i] for i in fields]
    # Some writers label the first column only.
    stated = list(dict.fromkeys(filter(is_stated, units)))
    return stated * len(fields) if len(stated) == 1 else units


def _conversion(
    file: MapFile,
    fields: Sequence[int],
    quantities: Sequence[str],
    power: int,
    antenna: bool = False,
) -> tuple[Array, list[str]]:
    """The factors (fields, 1) that give µK to some power in COSMO, and words for them."""
    units = _units(file, fields)
    plain = [str(without_antenna(unit)) for unit in units] if antenna else units
    plain = [covariance_unit(file.source, unit) for unit in plain] if power == 2 else plain
    factors = np.array([[to_microkelvin(unit, power)] for unit in plain])
    words = [f"in {', '.join(dict.fromkeys(units))}"]
    if not antenna and (factors.min() != 1 or factors.max() != 1):
        words[0] += " converted to uK" + "^2" * (power == 2)
    if odd_in_u := [i for i, name in enumerate(quantities) if name.count("U") == 1]:
        keys = [key for key in ("POLCCONV", "POL_CONV", "POLCONV") if key in file.header]
        in_header = str(file.header[keys[0]]).strip().upper() if keys else ""
        convention = file.source.convention or in_header
        if convention == "IAU":
            factors[odd_in_u] *= -1
            words.append("IAU converted to COSMO (U negated)")
        elif convention in ("COSMO", "HEALPIX"):
            words.append("COSMO")
        elif is_stated(convention):
            raise Unsettled(f"{keys[0]} = {convention!r} is not COSMO or IAU", convention="COSMO")
        else:
            words.append("no POLCCONV, so taken as COSMO")
    return factors, words


def _unit_doubts(source: Source, maps: Array) -> tuple[str, ...]:
    """Judge the unit by the first map that varies, with medians that the Galaxy cannot sway."""
    for name, values in zip(STOKES, maps, strict=True):
        sample = values[:: 1 + values.size // 2**20]
        sample = sample[np.isfinite(sample) & (sample != 0)]
        if sample.size and (spread := np.median(np.abs(sample - np.median(sample)))):
            plausible = _PLAUSIBLE_T if name == "T" else _PLAUSIBLE_OTHERWISE
            return _absurd_size(source, spread, plausible, "uK")
    return ()


def _absurd_size(
    source: Source, size: float, plausible: tuple[float, float], unit: str
) -> tuple[str, ...]:
    if plausible[0] <= size <= plausible[1]:
        return ()
    example = unit if size > plausible[1] else unit.removeprefix("u")
    if source.is_array:
        return (
            f"{source.file}: a typical pixel fluctuates by {size:.3g} uK, which is implausible. "
            f"If it is not in {unit}, convert it",
        )
    return (
        f"{source.file}: in its stated unit a typical pixel fluctuates by {size:.3g} uK, which is "
        f"implausible. If the unit is wrong, {cure({'units': example}, flags=unit == 'uK')}",
    )


def _require_covariances(matrices: Array) -> None:
    """Refuse entries (6, n) that are not positive semi-definite, beyond single precision."""
    variances, products = matrices[[0, 3, 5]], matrices[[1, 2, 4]]
    if (variances >= 0).all():
        i, q, u = np.sqrt(variances)
        bounds = np.array([i * q, i * u, q * u])
        if (np.abs(products) <= (1 + 1e-5) * bounds).all():
            a, b, c = products / np.where(bounds > 0, bounds, 1)
            if (1 + 2 * a * b * c - a**2 - b**2 - c**2 >= -1e-5).all():
                return
    raise Unsettled(
        "has pixels whose matrix is not a covariance (not positive semi-definite). "
        "Set them to NaN. If the columns are not in the order II IQ IU QQ QU UU",
        field=[0, 3, 4, 1, 5, 2],
    )
