"""Writing band powers for other programs, as a plain text table or as a SACC file.

A SACC file has mcsim's own layout, or the layout that the likelihood BBPower or MFLike reads. SACC
allows one window function for each band power. mcsim writes the window from the same theory
spectrum, such as EE for an EE band power. The beams of SACC's tracers are set to 1, because the
windows already include any beam.
"""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.version import VERSION
from mcsim.base.wording import nearest
from mcsim.io.disk import replacing
from mcsim.io.text import ascii_escaped
from mcsim.observation.sky.foregrounds import Passband
from mcsim.sphere.labels import NINE, SPECTRA, TT, Field, Spectrum, fields_in, names
from mcsim.sphere.modes import dl_factor


def write_table(
    path: str | Path,
    *,
    spectra: Sequence[str],
    ell_min: Array,
    ell_max: Array,
    values: Array,
    sigma: Array,
    flat_in: Literal["Cl", "Dl"],
    comments: Sequence[str],
) -> None:
    """Write band powers in µK² as a text table, with a row for each band.

    `flat_in` says whether the band powers are C_l or D_l. The other arguments are as for
    `write_columns`. A band power that is NaN gets NaN as its error. A band that is NaN in every
    spectrum is left out.
    """
    comments = [*comments, f"Band powers ({flat_in}) in uK^2"]
    kept = np.isfinite(values).any(axis=0)
    sigma = np.where(np.isnan(values), np.nan, sigma)
    values, sigma = values[:, kept], sigma[:, kept]
    write_columns(path, flat_in, spectra, ell_min[kept], ell_max[kept], values, sigma, comments)


def write_columns(
    path: str | Path,
    quantity: str,
    spectra: Sequence[str],
    ell_min: Array,
    ell_max: Array,
    values: Array,
    sigma: Array,
    comments: Sequence[str],
) -> None:
    """Write a text table with a row for each band: its centre, its limits, its values and errors.

    Parameters
    ----------
    path : str or Path
        The file to write.
    quantity : str
        The start of each value column's name, such as "Dl" in "Dl_TT".
    spectra : sequence of str
        The names of the spectra.
    ell_min, ell_max : ndarray, shape (band,)
        The first and the last multipole of each band.
    values, sigma : ndarray, shape (spectrum, band)
        The values and their standard deviations.
    comments : sequence of str
        Lines for the top of the file. The last line should say what the values are.
    """
    columns = {"ell": (ell_min + ell_max) / 2, "ell_min": ell_min, "ell_max": ell_max}
    for name, row, error in zip(spectra, values, sigma, strict=True):
        columns |= {f"{quantity}_{name}": row, f"sigma_{name}": error}
    lines = [*comments[:-1], f"{comments[-1]}; edges are inclusive", " ".join(columns)]
    formats = ["%8.10g", "%6d", "%6d"] + ["% .16e"] * (2 * len(spectra))
    _write_text(path, list(columns.values()), formats, lines)


def write_by_centre(
    path: str | Path,
    spectra: Sequence[str],
    axis: str,
    centres: Array,
    values: Array,
    sigma: Array,
    comments: Sequence[str],
) -> None:
    """Write another pipeline's band powers as a text table, with a row for each band.

    The first column is named `axis`, and holds the `centres`. The other arguments are as for
    `write_columns`. A space in the name of a spectrum is written as an underscore.
    """
    names, columns = [axis], [centres]
    for name, row, error in zip(spectra, values, sigma, strict=True):
        names += [f"{prefix}_{'_'.join(name.split())}" for prefix in ("mean", "sigma")]
        columns += [row, error]
    lines = [*comments, "Band powers in the unit of the samples", " ".join(names)]
    _write_text(path, columns, ["% .16e"] * len(columns), lines)


def _write_text(
    path: str | Path, columns: Sequence[Array], formats: Sequence[str], lines: Sequence[str]
) -> None:
    # Escaping keeps each comment on one line, and makes the file readable in any locale.
    header = "\n".join(map(ascii_escaped, lines))
    with replacing(path) as temporary:
        np.savetxt(temporary, np.column_stack(columns), formats, header=header)


LAYOUTS = ("bbpower", "mflike")
_ONLY_TRACER = "cmb"


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """Band powers with their windows, covariance and passbands, ready to write as a SACC file."""

    spectra: Sequence[Spectrum]
    ell: Array  # the centres of the bands
    values: Array  # (spectrum, band) in µK², with NaN for the band powers that are left out
    # The response to each theory spectrum of the same pair of channels.
    windows: Array  # (spectrum, band, 6 or 9, lmax + 1)
    covariance: Array  # (spectrum, band, spectrum, band)
    flat_in: Literal["Cl", "Dl"]
    passbands: Mapping[str, Passband] = dataclasses.field(default_factory=dict)  # by channel
    leakage_subtracted: bool = False
    residual_foregrounds: Array | None = None  # of cleaned spectra, with shape (spectrum, band)

    @property
    def kept(self) -> Array:
        """A boolean array (spectrum, band), true for the band powers that go into the file."""
        return np.isfinite(self.values)

    @property
    def kept_covariance(self) -> Array:
        """The covariance of the band powers that are written, as a square matrix."""
        kept = self.kept.ravel()
        return np.reshape(self.covariance, (len(kept), -1))[np.ix_(kept, kept)]

    @property
    def own_windows(self) -> Array:
        """The response of each band power to its own theory spectrum, such as that of EE to EE.

        The array has shape (spectrum, band, l).
        """
        theory_rows = [NINE.index(spectrum.plain) for spectrum in self.spectra]
        return self.windows[range(len(theory_rows)), :, theory_rows]

    def for_layout(self, layout: str | None) -> "Measurement":
        """Return the band powers that belong in a SACC file for the likelihood `layout`.

        `layout` is "bbpower", "mflike", or None to keep everything. Raises InputError if the
        likelihood cannot use these spectra.
        """
        if layout is None:
            return self
        if layout not in LAYOUTS:
            raise InputError(
                f"there is no layout {layout!r}", nearest(layout, LAYOUTS), kind="unknown layout"
            )
        return self._for_mflike() if layout == "mflike" else self._for_bbpower()

    def _for_mflike(self) -> "Measurement":
        """Drop a TE band power if the ET band power of the same channels and band is not exported.

        The likelihood MFLike may average TE and ET, so it needs both.
        """
        row_of = {spectrum: row for row, spectrum in enumerate(self.spectra)}
        swapped_rows = [
            row_of.get(Spectrum(*spectrum[::-1]).of(*spectrum.channels), row)
            for spectrum, row in row_of.items()
        ]
        return replace(self, values=np.where(self.kept[swapped_rows], self.values, np.nan))

    def _for_bbpower(self) -> "Measurement":
        """Keep only the spectra of E and B. Drop each band that is NaN in any of those spectra."""
        rows = [
            row
            for row, (first, second) in enumerate(self.spectra)
            if first.polarised and second.polarised
        ]
        spectra = [self.spectra[row] for row in rows]
        fields = fields_in(spectra)
        kinds, channels = {field.kind for field in fields}, {field.channel for field in fields}
        field_count = len(kinds) * len(channels)
        if not rows or len(rows) < field_count * (field_count + 1) // 2:
            raise InputError(
                "BBPower needs BB between all the channels that are used, or EE, BB and EB",
                'Export an estimator that has spectra = ["BB"], or ["EE", "BB", "EB"]',
                kind="missing spectra",
            )
        is_in_all = self.kept[rows].all(axis=0)
        if not is_in_all.any():
            raise InputError(
                "BBPower needs the same bands in every spectrum, but each band is withheld in at "
                "least one spectrum, because aliasing would bias it",
                "Use a map with smaller pixels, or taper the mask",
                kind="withheld bands",
            )
        return replace(
            self,
            spectra=spectra,
            values=np.where(is_in_all, self.values[rows], np.nan),
            windows=self.windows[rows],
            covariance=self.covariance[rows][:, :, rows],
        )


def write_sacc(
    path: str | Path,
    measurement: Measurement,
    layout: str | None,
    metadata: Mapping[str, str | float],
) -> None:
    """Write band powers, with their windows and covariance, as a SACC file.

    Parameters
    ----------
    path : str or Path
        The FITS file to write.
    measurement : Measurement
        The band powers, as `Measurement.for_layout` returns them for this layout.
    layout : {"bbpower", "mflike", None}
        The likelihood that will read the file, or None for mcsim's own layout.
    metadata : mapping
        Further entries for the file's metadata.
    """
    try:
        import sacc
    except ImportError:
        raise InputError(
            "writing a SACC file needs the sacc package",
            "Install the package with `pip install sacc`",
            kind="missing package",
            key=str(path),
        ) from None

    data, windows = sacc.Sacc(), measurement.own_windows
    multipoles = np.arange(windows.shape[-1])
    if layout == "mflike":  # MFLike's windows act on D_l from l = 2.
        multipoles, windows = multipoles[2:], windows[..., 2:] / dl_factor(multipoles[2:])
    tracer_of = _add_tracers(data, measurement, layout, multipoles)
    entries = list(enumerate(measurement.spectra))
    if layout == "bbpower":  # BBPower expects both EB and BE of one channel, but reads only one.
        entries += [
            (row, Spectrum(second, first))
            for row, (first, second) in entries
            if first != second and first.channel == second.channel
        ]
    positions = []  # of each data point among the flattened band powers
    for row, (first, second) in entries:
        if layout == "bbpower" and second.channel < first.channel:  # BBPower sorts the channels.
            first, second = second, first
        # MFLike calls both TE and ET "cl_0e", and tells the two apart by the tracers' spins.
        is_swapped = layout == "mflike" and not second.polarised
        kinds = second.kind + first.kind if is_swapped else first.kind + second.kind
        data_type = "cl_" + kinds.lower().replace("t", "0")
        tracers = tracer_of[first], tracer_of[second]
        window = sacc.BandpowerWindow(multipoles, windows[row].T)
        for band in np.flatnonzero(measurement.kept[row]).tolist():
            tags = {"ell": float(measurement.ell[band]), "window": window, "window_ind": band}
            if measurement.residual_foregrounds is not None:
                tags["residual_foregrounds"] = float(measurement.residual_foregrounds[row, band])
            data.add_data_point(data_type, tracers, float(measurement.values[row, band]), **tags)
            positions.append(row * len(measurement.ell) + band)
    covariance = measurement.covariance.reshape(measurement.values.size, -1)
    data.add_covariance(covariance[np.ix_(positions, positions)])
    standard = {"mcsim_version": VERSION, "flat_in": measurement.flat_in, "units": "uK^2"}
    if layout:
        standard["layout"] = layout
    for key, value in {**metadata, **standard}.items():
        data.metadata[key] = ascii_escaped(value) if isinstance(value, str) else value
    with replacing(path) as temporary, warnings.catch_warnings(action="ignore"):
        data.save_fits(str(temporary))


def _add_tracers(
    data: Any, measurement: Measurement, layout: str | None, multipoles: Array
) -> dict[Field, str]:
    """Add the channels to a SACC object as tracers, which is SACC's word for maps.

    Return the tracer's name for each field (T, E or B of one channel).
    """
    fields, passbands = fields_in(measurement.spectra), measurement.passbands
    channels = list(dict.fromkeys(field.channel for field in fields))
    common = {"ell": multipoles, "beam": np.ones(len(multipoles)), "map_unit": "uK_CMB"}
    spin = 0 if all(spectrum.plain == TT for spectrum in measurement.spectra) else 2
    if layout is None and len(channels) == 1:
        blocks = _window_blocks(measurement)
        data.add_tracer("Map", _ONLY_TRACER, spin=spin, beam_extra=blocks, **common)
        return dict.fromkeys(fields, _ONLY_TRACER)
    any_is_wide = any(len(passbands[name].ghz) > 1 for name in channels if name in passbands)
    for name in channels:
        if name in passbands:
            band = _bandpass_arguments(passbands[name], layout, any_is_wide)
            spins = {f"{name}_s0": 0, f"{name}_s2": 2} if layout == "mflike" else {name: spin}
            for tracer, tracer_spin in spins.items():
                quantity = "cmb_polarization" if tracer_spin else "cmb_temperature"
                data.add_tracer(
                    "NuMap", tracer, quantity=quantity, spin=tracer_spin, **band, **common
                )
        elif layout:
            table = f"[channels.{name}]" if name else "a table such as [channels.f150]"
            raise InputError(
                f"the {layout} layout needs the frequency of each channel",
                f"Give frequency_ghz in {table}, and run the campaign again in a new folder",
                kind="missing frequency",
            )
        else:
            data.add_tracer("Map", name, spin=spin, **common)
    if layout == "mflike":
        return {field: f"{field.channel}_s{2 if field.polarised else 0}" for field in fields}
    return {field: field.channel for field in fields}


def _window_blocks(measurement: Measurement) -> dict[str, Array]:
    """Return the window functions from each theory spectrum to each measured spectrum.

    Each has shape (l, band), and a name such as "BB_from_EE". If leakage between spectra has been
    subtracted, the names of the leakage windows start with "subtracted_". The changed name stops a
    program from using those windows by accident, which would count the leakage twice.
    """
    blocks = {}
    for row, spectrum in enumerate(measurement.spectra):
        for theory_row, theory_name in enumerate(names(SPECTRA)):
            name = spectrum.plain.name
            prefix = "subtracted_" if measurement.leakage_subtracted and name != theory_name else ""
            blocks[f"{prefix}{name}_from_{theory_name}"] = measurement.windows[row, :, theory_row].T
    return blocks


def _bandpass_arguments(band: Passband, layout: str | None, any_is_wide: bool) -> dict[str, Any]:
    """Return a channel's passband as arguments of a SACC tracer, sampled as the likelihood needs.

    For BBPower, a passband of a single frequency is written as three samples. The same is done for
    MFLike if `any_is_wide`, which means that some channel has more than one frequency.

    The trapezoid rule gives the two end samples half weight, but BBPower gives them full weight. So
    for BBPower their transmission is halved.
    """
    ghz, transmission = band.ghz, band.transmission.copy()
    if len(ghz) == 1 and (layout == "bbpower" or (layout == "mflike" and any_is_wide)):
        ghz, transmission = ghz + np.array([-1, 0, 1]) * min(ghz[0] / 2, 1), np.array([0, 1.0, 0])
    elif layout == "bbpower":
        transmission[[0, -1]] /= 2
    return {"nu": ghz, "bandpass": transmission, "nu_unit": "GHz"}
