"""Band powers as SACC, in mcsim's own layout or in that of a likelihood.

SACC gives a point one window, which here is that of its own spectrum. The tracers' beams are 1,
because the windows already hold whatever the estimator left in.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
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

LAYOUTS = ("bbpower", "mflike")
_ONLY_TRACER = "cmb"


@dataclass(frozen=True, kw_only=True)
class Measurement:
    spectra: Sequence[Spectrum]
    ell: Array  # the centres of the bands
    values: Array  # (S, B), with NaN for the band powers that are left out
    windows: Array  # (S, B, 6 or 9, lmax + 1), against the spectra of each one's own channels
    covariance: Array  # (S, B, S, B)
    flat_in: Literal["Cl", "Dl"]
    passbands: Mapping[str, Passband] = field(default_factory=dict)
    leakage_subtracted: bool = False

    @property
    def kept(self) -> Array:
        """Which band powers (S, B) the file holds."""
        return np.isfinite(self.values)

    @property
    def kept_covariance(self) -> Array:
        """Their covariance, as a square matrix."""
        kept = self.kept.ravel()
        return np.reshape(self.covariance, (len(kept), -1))[np.ix_(kept, kept)]

    @property
    def own_windows(self) -> Array:
        """The response (S, B, l) of each spectrum to the same one of the theory."""
        kinds = [NINE.index(one.plain) for one in self.spectra]
        return self.windows[range(len(kinds)), :, kinds]

    def for_layout(self, layout: str | None) -> "Measurement":
        """The spectra that a layout holds. Raises InputError if its likelihood cannot use them."""
        if layout not in (None, *LAYOUTS):
            raise InputError(f"there is no layout {layout!r}. {nearest(layout, LAYOUTS)}")
        if layout is None:
            return self
        if layout == "mflike":  # it may average TE and ET of two channels, band by band
            rows_of = {spectrum: row for row, spectrum in enumerate(self.spectra)}
            twins = [
                rows_of.get(Spectrum(*spectrum[::-1]).of(*spectrum.channels), row)
                for spectrum, row in rows_of.items()
            ]
            return replace(self, values=np.where(self.kept[twins], self.values, np.nan))
        rows = [row for row, one in enumerate(self.spectra) if all(f.polarised for f in one)]
        spectra = [self.spectra[row] for row in rows]
        fields = fields_in(spectra)
        count = len({one.kind for one in fields}) * len({one.channel for one in fields})
        if not rows or len(rows) < count * (count + 1) // 2:
            raise InputError(
                "BBPower needs BB between all the channels that are used, or EE, BB and EB. Export "
                'an estimator that has spectra = ["BB"], or ["EE", "BB", "EB"].'
            )
        in_all = self.kept[rows].all(axis=0)  # it needs the same bands in every spectrum
        if not in_all.any():
            raise InputError(
                "BBPower needs the same bands in every spectrum, but each band is withheld in one "
                "of them. Use a map of higher nside, or taper the mask."
            )
        return replace(
            self,
            spectra=spectra,
            values=np.where(in_all, self.values[rows], np.nan),
            windows=self.windows[rows],
            covariance=self.covariance[rows][:, :, rows],
        )


def write_sacc(
    path: str | Path, found: Measurement, layout: str | None, metadata: Mapping[str, str | float]
) -> None:
    try:
        import sacc
    except ImportError:
        raise InputError(
            f"{path}: writing SACC needs the sacc package; install it with `pip install sacc`"
        ) from None

    data, multipoles, windows = sacc.Sacc(), np.arange(found.windows.shape[-1]), found.own_windows
    if layout == "mflike":  # its windows act on D_l, which is not defined at l = 0
        multipoles, windows = multipoles[2:], windows[..., 2:] / dl_factor(multipoles[2:])
    tracers = _add_tracers(data, found, layout, multipoles)
    written = list(enumerate(found.spectra))
    if layout == "bbpower":  # it counts a channel's EB twice, as BE too, and reads only one
        written += [
            (i, Spectrum(b, a)) for i, (a, b) in written if a != b and a.channel == b.channel
        ]
    places = []  # of the points among the flattened band powers
    for row, (first, second) in written:
        if layout == "bbpower" and second.channel < first.channel:  # it sorts their names
            first, second = second, first
        # MFLike calls both TE and ET "cl_0e", and tells them apart by the tracers' spins.
        turned = layout == "mflike" and not second.polarised
        kinds = second.kind + first.kind if turned else first.kind + second.kind
        data_type, pair = "cl_" + kinds.lower().replace("t", "0"), (tracers[first], tracers[second])
        window = sacc.BandpowerWindow(multipoles, windows[row].T)
        for band in np.flatnonzero(found.kept[row]).tolist():
            tags = {"ell": float(found.ell[band]), "window": window, "window_ind": band}
            data.add_data_point(data_type, pair, float(found.values[row, band]), **tags)
            places.append(row * len(found.ell) + band)
    data.add_covariance(found.covariance.reshape(found.values.size, -1)[np.ix_(places, places)])
    own = {"mcsim_version": VERSION, "flat_in": found.flat_in, "units": "uK^2"}
    own |= {"layout": layout} if layout else {}
    for key, value in {**metadata, **own}.items():
        data.metadata[key] = ascii_escaped(value) if isinstance(value, str) else value
    with replacing(path) as temporary, warnings.catch_warnings(action="ignore"):
        data.save_fits(str(temporary))


def _add_tracers(
    data: Any, found: Measurement, layout: str | None, multipoles: Array
) -> dict[Field, str]:
    """Add the tracers, and return the name of each field's."""
    fields = fields_in(found.spectra)
    channels = list(dict.fromkeys(one.channel for one in fields))
    common = {"ell": multipoles, "beam": np.ones(len(multipoles)), "map_unit": "uK_CMB"}
    spin = 0 if all(one.plain == TT for one in found.spectra) else 2
    if layout is None and len(channels) == 1:
        # It has room for every block, such as "BB_from_EE", laid out like a window's weights.
        # One whose leakage is subtracted has another name, so that no program adds it again.
        prefix = "subtracted_" if found.leakage_subtracted else ""
        blocks = {
            f"{'' if name == theory else prefix}{name}_from_{theory}": found.windows[i, :, j].T
            for i, name in enumerate(spectrum.plain.name for spectrum in found.spectra)
            for j, theory in enumerate(names(SPECTRA))
        }
        data.add_tracer("Map", _ONLY_TRACER, spin=spin, beam_extra=blocks, **common)
        return dict.fromkeys(fields, _ONLY_TRACER)
    has_widths = any(len(found.passbands[n].ghz) > 1 for n in channels if n in found.passbands)
    for name in channels:
        if name in found.passbands:
            band = _sampled(found.passbands[name], layout, has_widths)
            spins = {f"{name}_s0": 0, f"{name}_s2": 2} if layout == "mflike" else {name: spin}
            for tracer, own in spins.items():
                quantity = "cmb_polarization" if own else "cmb_temperature"
                data.add_tracer("NuMap", tracer, quantity=quantity, spin=own, **band, **common)
        elif layout:
            table = f"[channels.{name}]" if name else "a table such as [channels.f150]"
            raise InputError(
                f"the {layout} layout holds each channel's frequency. Give frequency_ghz in "
                f"{table}, and run into a new folder."
            )
        else:
            data.add_tracer("Map", name, spin=spin, **common)
    return {f: f.channel + f"_s{2 * f.polarised}" * (layout == "mflike") for f in fields}


def _sampled(band: Passband, layout: str | None, has_widths: bool) -> dict[str, Any]:
    """A channel's bandpass, as the likelihood integrates it.

    A single frequency becomes three samples for BBPower, and for MFLike if any channel of the file
    `has_widths`. BBPower weighs the samples by their spacing, the two at the ends in full.
    """
    ghz, transmission = band.ghz, band.transmission.copy()
    if len(ghz) == 1 and (layout == "bbpower" or (layout == "mflike" and has_widths)):
        ghz, transmission = ghz + np.array([-1, 0, 1]) * min(ghz[0] / 2, 1), np.array([0, 1.0, 0])
    elif layout == "bbpower":
        transmission[[0, -1]] /= 2
    return {"nu": ghz, "bandpass": transmission, "nu_unit": "GHz"}
