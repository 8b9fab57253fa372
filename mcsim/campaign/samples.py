"""From the rows of blocks to the `samples` of every estimator in a results file."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import Stopped
from mcsim.base.names import INPUT_SPECTRA
from mcsim.config.definition import Campaign
from mcsim.estimators.combination import combine
from mcsim.parallel import stopping
from mcsim.results import layout
from mcsim.sphere.matrix import BlockMatrix
from mcsim.store import hdf
from mcsim.store.finished import Finished

_CHUNK_BYTES = 1 << 23
_FEWEST_ROWS = 256  # for a matrix product to be efficient


@dataclass(frozen=True)
class Hybrids:
    """The linear maps of a campaign's hybrids, as its prediction stores them."""

    campaign: Campaign
    weights: Mapping[str, Mapping[str, BlockMatrix]]  # by the hybrid's name, then the input's

    @classmethod
    def of(cls, campaign: Campaign, file: h5py.File, names: Sequence[str]) -> "Hybrids":
        """The hybrids among these estimators, each of which must come after its inputs."""
        hybrids = [name for name in names if name != INPUT_SPECTRA and campaign.specs[name].inputs]
        return cls(campaign, {name: layout.read_combination(file, name) for name in hybrids})

    def complete(self, rows: Mapping[str, Array], width: int) -> dict[str, Array]:
        """The rows (realisation, entry) of the other estimators, and with them the hybrids'.

        The products are always `width` wide, so that they round alike in every run.
        """
        found, count = dict(rows), len(next(iter(rows.values())))
        for name, weights in self.weights.items():
            powers = {}
            for other in weights:
                padded = np.zeros((found[other].shape[1], width))
                padded[:, :count] = found[other].T
                powers[other] = padded.reshape(*self.campaign.layouts[other].shape, width)
            found[name] = combine(weights, powers).reshape(-1, width).T[:count]
        return found


def reserve(file: h5py.File, campaign: Campaign, counts: Mapping[str, int]) -> None:
    """Make room for so many samples of each estimator; for none, if it is not in `counts`."""
    shapes = {name: one.shape for name, one in campaign.layouts.items()}
    if INPUT_SPECTRA in campaign.row_lengths:
        shapes[INPUT_SPECTRA] = len(campaign.settings.size().fields.spectra), campaign.lmax + 1
    for name, shape in shapes.items():
        file.create_dataset(layout.samples_path(name), (counts.get(name, 0), *shape), "<f8")


def copy_blocks(
    file: h5py.File,
    campaign: Campaign,
    names: Sequence[str],
    finished: Finished,
    blocks: Sequence[tuple[int, int]],
    block_size: int,
) -> None:
    """Fill the samples of these estimators from these blocks, a few megabytes at a time."""
    hybrids = Hybrids.of(campaign, file, names)
    lengths = {name: n for name, n in campaign.row_lengths.items() if name in names}
    datasets = {name: file[layout.samples_path(name)] for name in names}
    together, row = max(_CHUNK_BYTES // (8 * block_size * sum(lengths.values())), 1), 0
    for start in range(0, len(blocks), together):
        if stopping.requested():
            raise Stopped
        pieces = [
            hybrids.complete(
                {k: finished.rows(k, *block, n) for k, n in lengths.items()}, block_size
            )
            for block in blocks[start : start + together]
        ]
        for name, dataset in datasets.items():
            rows = np.concatenate([piece[name] for piece in pieces])
            dataset[row : row + len(rows)] = rows.reshape(-1, *dataset.shape[1:])
        row += len(rows)


def chunks(path: Path, names: Sequence[str], rows: range) -> Iterator[tuple[range, list[Array]]]:
    """These rows of some estimators' samples as (realisation, entry), a few megabytes at a time."""
    if not rows:
        return
    with hdf.reading(path) as file:
        datasets = [file[layout.samples_path(name)] for name in names]
        row_bytes = sum(dataset.nbytes // len(dataset) for dataset in datasets)
        step = max(_CHUNK_BYTES // row_bytes, _FEWEST_ROWS)
        for start in range(rows.start, rows.stop, step):
            part = range(start, min(start + step, rows.stop))
            yield part, [one[part.start : part.stop].reshape(len(part), -1) for one in datasets]
