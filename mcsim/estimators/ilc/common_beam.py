"""The ILC's first step: the binned pseudo-spectra of all pairs of channels, at a common beam.

Let b_c be the beam of channel c, and b the largest of the beams at each l. The channel's masked
modes are multiplied by f_c = b / b_c. If P bins multipoles into bands, and M is the mode-coupling
matrix, then the spectra between channels c and d have the band windows

    P f_c f_d M b_c b_d.

The factors f differ from pair to pair, so M is computed with a row for every multipole.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mcsim.base.arrays import Array
from mcsim.base.cache import step
from mcsim.base.errors import InputError
from mcsim.estimators.bands import Layout
from mcsim.estimators.cleaning import sharpest_beam
from mcsim.estimators.pcl.decoupling import (
    Decoupler,
    Solved,
    among,
    error_samples,
    needs_probes,
    response_to_flat,
)
from mcsim.filters.probed_response import FilterPair, merged_columns
from mcsim.observation.model import ObservationModel
from mcsim.observation.noise.terms import NoiseModel
from mcsim.sphere.bands import Bands
from mcsim.sphere.labels import NINE, TEB, Spectrum, between
from mcsim.sphere.matrix import BlockMatrix, SomeColumns, joined

FAINTEST = 1e-4  # a channel is not used where its beam is below this fraction of the common beam


@dataclass(frozen=True)
class CommonBeam:
    """The factors that bring each channel's modes to the beam of the sharpest channel."""

    beam: Array  # the common beam times the pixel window, with shape (field, l of the sky)
    factors: Array  # with shape (channel, field, l); 1 in the bands where a channel is not usable
    # With shape (channel, field, band): False where a channel's beam is almost zero.
    usable: Array
    sharpest: Array  # with shape (field, band): the number of the channel with the largest beam

    @classmethod
    def of(cls, observation: ObservationModel, layout: Layout) -> "CommonBeam":
        """Return the factors that bring the channels of `layout` to a common beam.

        Raises InputError if every channel's beam is almost zero in some band.
        """
        bands, count = layout.bands, layout.bands.lmax + 1
        beams = [observation.channels[name].field_transfer for name in layout.channels]
        own, common = np.array(beams)[..., :count], sharpest_beam(observation, layout.channels)
        in_band = bands.unbinning(bands.lmax) > 0
        usable = ~((np.abs(own) <= FAINTEST * common[:, :count]) @ in_band)
        if (is_lost := ~usable.any(axis=0).all(axis=0)).any():
            first = bands.edges[int(is_lost.argmax())]
            raise InputError(
                f"no channel's beam leaves anything of the sky in the band from l = {first}",
                f"Set lmax = {first - 1}",
                kind="faint beam",
            )
        factors = np.divide(
            common[:, :count], own, out=np.ones(own.shape), where=usable @ in_band.T
        )
        return cls(common, factors, usable, (usable * (np.abs(own) @ in_band)).argmax(axis=0))


@dataclass(frozen=True)
class _ChannelPair:
    """What is needed to bin the pseudo-spectra of one pair of channels at the common beam."""

    wanted: tuple[Spectrum, ...]  # labelled without their channels
    factors: Array  # with shape (first or second channel, field, l)
    beams: Array  # the product of the two channels' own beams, with shape (spectrum, l)


@dataclass(frozen=True)
class _AtCommonBeam:
    """The binning matrix and the band windows of one pair of channels, at the common beam."""

    binning: BlockMatrix
    windows: BlockMatrix


class ToCommonBeam(Decoupler):
    """Computes the matrices that bin pseudo-spectra at a common beam, and their band windows.

    It replaces PCL's `Decoupler`. The mode coupling is not undone here, because the ILC undoes it
    after it has combined the channels.
    """

    @property
    def _unbinned(self) -> Decoupler:
        """PCL's decoupler, with a band for each multipole."""
        bands = self.layout.bands
        every_ell = replace(self.layout, bands=Bands.of_width(1, bands.lmax, lmin=bands.edges[0]))
        return Decoupler(**vars(replace(self, layout=every_ell, wider=bands)))

    def filtered_noise(self, name: str, noise: NoiseModel) -> tuple[Array, Array | float]:
        return self._unbinned.filtered_noise(name, noise)

    def solve(self) -> Solved:
        observation, layout, cache = self.observation, self.layout, self.cache
        fields, bands, count = observation.fields, layout.bands, len(observation.fields.spectra)
        unbinned = self._unbinned
        factors = dict(
            zip(layout.channels, CommonBeam.of(observation, layout).factors, strict=True)
        )
        mean_errors = np.zeros((count, len(bands), error_samples(observation)))
        transfer = np.tile([[[1.0]], [[0.0]]], (count, len(bands)))
        binnings, windows = [], []
        for alike, same_filters in unbinned._sharing_a_coupling():
            coupling = unbinned._coupling(*alike[0])[1]
            pairs = [
                _ChannelPair(
                    pair.wanted, np.array([factors[name] for name in pair.channels]), pair.beams
                )
                for pair in map(self._pair, alike)
            ]
            if needs_probes(observation, alike[0]):
                rows = np.array([fields.rows(between(*channels)) for channels in alike])
                filters, rounds, errors = unbinned._probe(same_filters)
                filtered = cache.once(_filtered, filters, rounds, coupling, bands)
                coupling, transfer[0, rows] = filtered.coupling, filtered.transfer
                for channels, pair in zip(alike, pairs, strict=True):
                    for spectrum in pair.wanted:
                        binning = _binning(bands, pair, spectrum)
                        row = fields.row(*spectrum.of(*channels))
                        mean_errors[row] = binning @ errors[channels][NINE.index(spectrum)]
            binned = cache.once(_binned, coupling, bands, pairs)
            for channels, matrices in zip(alike, binned, strict=True):
                binnings.append(matrices.binning.of_channels(*channels))
                windows.append(matrices.windows.of_channels(*channels))
        labels = layout.spectra, fields.spectra
        return Solved(
            decoupling=joined(binnings, *labels),
            windows=joined(windows, *labels),
            coupled=None,
            windows_error=BlockMatrix(*labels, windows[0].shape, {}),
            mean_errors=mean_errors,
            transfer=transfer,
        )


def _weighted_bands(bands: Bands, pair: _ChannelPair, spectrum: Spectrum) -> Bands:
    """Return `bands` with weights that also convert a spectrum to the common beam.

    The spectrum is between the two channels of `pair`.
    """
    first, second = (pair.factors[side, TEB.index(field)] for side, field in enumerate(spectrum))
    return bands.times(first * second)


def _binning(bands: Bands, pair: _ChannelPair, spectrum: Spectrum) -> sparse.csr_array:
    """Return the matrix that bins a spectrum at the common beam, from its first multipole up."""
    return _weighted_bands(bands, pair, spectrum).matrix[:, bands.edges[0] :]


def _with_binned_rows(coupling: BlockMatrix, bands: Bands, pair: _ChannelPair) -> BlockMatrix:
    """Bin a mode-coupling matrix that has a row for each multipole, at the common beam."""
    binning = {spectrum: _binning(bands, pair, spectrum) for spectrum in pair.wanted}
    wanted = coupling.over(pair.wanted)
    blocks = {place: binning[place[0]] @ block for place, block in wanted.blocks.items()}
    return replace(wanted, shape=(len(bands), coupling.shape[1]), blocks=blocks)


@step("spectra at a common beam", version=1)
def _binned(
    coupling: BlockMatrix, bands: Bands, pairs: Sequence[_ChannelPair]
) -> tuple[_AtCommonBeam, ...]:
    """Return the binning matrix and the band windows, at the common beam, of each channel pair.

    All the `pairs` have the same mode-coupling matrix, `coupling`.
    """

    def of(pair: _ChannelPair) -> _AtCommonBeam:
        blocks = {
            (spectrum, spectrum): _weighted_bands(bands, pair, spectrum).matrix.toarray()
            for spectrum in pair.wanted
        }
        return _AtCommonBeam(
            BlockMatrix(pair.wanted, coupling.rows, (len(bands), bands.lmax + 1), blocks),
            _with_binned_rows(coupling, bands, pair).scale_columns(pair.beams),
        )

    return tuple(map(of, pairs))


@dataclass(frozen=True)
class _ThroughFilter:
    """The mode-coupling matrix and the transfer function of maps with a map-maker's filter."""

    coupling: BlockMatrix  # with a row for each multipole
    transfer: Array  # the fraction of a flat spectrum that is left, with shape (spectrum, band)


@step("common beam through a filter", version=1)
def _filtered(
    filters: FilterPair, rounds: Sequence[SomeColumns], unfiltered: BlockMatrix, bands: Bands
) -> _ThroughFilter:
    """Return the mode-coupling matrix of maps that a map-maker has filtered.

    Each of `rounds` holds estimates of some columns of that matrix. `unfiltered` is the matrix
    without the map-maker's filter.
    """
    coupling = among(unfiltered.rows, merged_columns(filters, rounds)[0])
    binning = bands.matrix[:, bands.edges[0] :].T
    left, whole = (response_to_flat(matrix) @ binning for matrix in (coupling, unfiltered))
    return _ThroughFilter(coupling, np.divide(left, whole, out=0 * left, where=whole != 0))
