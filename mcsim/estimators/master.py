"""The decoupling and the windows of pseudo-spectra, for each pair of channels.

Pairs that have the same two filters differ only by their beams, and share one coupling matrix.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mcsim.arrays import Array
from mcsim.cache import Arrays, SetupCache, step
from mcsim.estimators.bands import Bands, Layout, SingularCoupling, decoupling
from mcsim.filters import dipole
from mcsim.filters.base import LocalFilter
from mcsim.filters.dipole import WithoutDipole
from mcsim.fingerprint import fingerprint
from mcsim.observation.model import ObservationModel
from mcsim.sphere.binning import Binning
from mcsim.sphere.labels import between
from mcsim.sphere.matrix import BlockMatrix, Spectra, joined


class Solved(NamedTuple):
    decoupling: BlockMatrix  # D
    windows: BlockMatrix
    coupled: Array  # (spectrum, l): the mean pseudo-spectra of the signal


class _Pair(NamedTuple):
    """What differs between the pairs of channels that share a coupling."""

    label: str  # for messages
    wanted: Spectra  # without their channels
    transfer: Array
    signal: Array
    factor: float | None  # with one, nothing is deconvolved, and D is that factor times P


def solve(
    filters: Mapping[str, LocalFilter | WithoutDipole],
    observation: ObservationModel,
    layout: Layout,
    scales: Mapping[str, float] | None,
    cache: SetupCache,
) -> Solved:
    """With `scales`, which the weights have been divided by, the band powers stay coupled."""
    fields, wanted = observation.fields, set(layout.spectra)
    alike: dict[str, list[tuple[str, str]]] = {}
    for a, b in fields.channel_pairs:
        if a in filters and b in filters:
            alike.setdefault(fingerprint((filters[a], filters[b], a == b)), []).append((a, b))

    def particulars(a: str, b: str) -> _Pair:
        spectra, rows = between(a, b), fields.rows(between(a, b))
        return _Pair(
            f"for {a} with {b}, " if a else "",
            tuple(one.plain for one in spectra if one in wanted),
            observation.spectrum_transfer[rows],
            observation.signal[rows],
            (scales and scales[a] * scales[b]) or None,
        )

    coupled = np.zeros((len(fields.spectra), layout.bands.lmax + 1))
    parts: dict[str, list[BlockMatrix]] = {"decoupling": [], "windows": []}
    for pairs in alike.values():
        a, b = pairs[0]
        first, second, change = filters[a], None if a == b else filters[b], None
        if isinstance(first, WithoutDipole):
            other = second if isinstance(second, WithoutDipole) else None
            change = BlockMatrix.unpack(
                cache.gather(dipole.coupling_change, first, other, observation.lmax)
            )
        each = [particulars(*pair) for pair in pairs]
        solved = cache.once(
            _solve, _local(first), _local(second) if second else None, change, layout.bands, each
        )
        for number, pair in enumerate(pairs):
            coupled[fields.rows(between(*pair))] = solved["coupled"][number]
            for name, found in parts.items() if each[number].wanted else ():
                found.append(BlockMatrix.unpack(solved, f"{number} {name} ").of_channels(*pair))
    matrix, windows = (joined(found, layout.spectra, fields.spectra) for found in parts.values())
    return Solved(matrix, windows, coupled)


def _local(filter: LocalFilter | WithoutDipole) -> LocalFilter:
    return filter.inner if isinstance(filter, WithoutDipole) else filter


@step("PCL decoupling", version=1)
def _solve(
    first: LocalFilter,
    second: LocalFilter | None,
    change: BlockMatrix | None,
    bands: Bands,
    pairs: Sequence[_Pair],
) -> Arrays:
    """Each pair's D and windows. `change` is what the fit of a dipole adds to M.

    With no `second` filter, each pair is a channel with itself.
    """
    lmax = pairs[0].signal.shape[1] - 1
    coupling = first.cross_coupling(second, lmax) if second else first.coupling(lmax)

    def binned(rows: Binning) -> BlockMatrix:
        return own_rows() if rows.edges == bands.edges else anew(rows)

    def anew(rows: Binning) -> BlockMatrix:
        matrix = coupling.binned(rows)
        if change is None:
            return matrix
        missing = [(0, 0), (0, matrix.shape[1] - change.shape[1])]
        return matrix + rows.of_rows(change).map(lambda block: np.pad(block, missing))

    own_rows = functools.cache(lambda: anew(bands.means))
    arrays = {"coupled": coupling.apply(np.array([pair.signal for pair in pairs]))}
    for number, pair in enumerate(pairs):
        if not pair.wanted:
            continue
        if pair.factor is None:
            try:
                inverse = decoupling(binned, pair.transfer, bands)[0].over(pair.wanted)
            except SingularCoupling as error:
                raise SingularCoupling(f"{pair.label}{error}") from None
        else:
            identity = pair.factor * np.eye(len(bands))
            inverse = BlockMatrix.diagonal(identity, coupling.spectra).over(pair.wanted)
        arrays |= bands.spread(inverse).pack(f"{number} decoupling ")
        arrays |= (inverse @ own_rows()).scale_columns(pair.transfer).pack(f"{number} windows ")
    return arrays
