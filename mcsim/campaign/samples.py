"""From the rows of blocks to the `samples` of every estimator, written by all ranks at once."""

import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from mcsim.arrays import Array
from mcsim.config.definition import Campaign
from mcsim.io import disk
from mcsim.results import hdf
from mcsim.sphere.matrix import BlockMatrix

INPUT_SPECTRA = "/input"  # no estimator's key, since a name has its slashes escaped
_CHUNK_BYTES = 1 << 23
_FEWEST_ROWS = 256  # for a matrix product to be efficient


@dataclass(frozen=True)
class Unpacker:
    """Splits rows by estimator, and forms the hybrids from them."""

    campaign: Campaign
    combinations: Mapping[str, Mapping[str, BlockMatrix]]

    @classmethod
    def of(cls, campaign: Campaign, forecast: h5py.File) -> "Unpacker":
        layouts = campaign.layouts
        combinations = {
            name: {
                other: hdf.read_blocks(
                    hdf.subgroup(forecast, "estimators", name, "combination")[hdf.escape(other)],
                    layout.spectra,
                    layouts[other].spectra,
                )
                for other in campaign.settings.estimators[name].needs()
            }
            for name, layout in layouts.items()
            if name not in campaign.measured
        }
        return cls(campaign, combinations)

    def unpack(self, rows: Array, padded: int) -> dict[str, Array]:
        """Samples (realisation, entry) by escaped name.

        The hybrids' products are always `padded` wide, so that they round alike in every run.
        """
        layouts, found, start = self.campaign.layouts, {}, 0
        for name in self.campaign.measured:
            found[name] = rows[:, start : (start := start + layouts[name].size)]
        for name, weights in self.combinations.items():
            total = np.zeros((*layouts[name].shape, padded))
            for other, matrix in weights.items():
                values = np.zeros((layouts[other].size, padded))
                values[:, : len(rows)] = found[other].T
                shaped = values.reshape(*layouts[other].shape, padded)
                total += matrix.apply(shaped, layouts[name].spectra, layouts[other].spectra)
            found[name] = total.reshape(-1, padded).T[: len(rows)]
        escaped = {hdf.escape(name): samples for name, samples in found.items()}
        return escaped | ({INPUT_SPECTRA: rows[:, start:]} if start < rows.shape[1] else {})


@dataclass(frozen=True)
class SampleFile:
    """Datasets of a results file, reached by their place in it, which HDF5 need not arbitrate."""

    path: Path
    places: Mapping[str, tuple[int, int]]  # the offset and the row length, by escaped name

    @classmethod
    def reserve(cls, file: h5py.File, path: Path, campaign: Campaign, count: int) -> "SampleFile":
        places = {}
        for name, layout in campaign.layouts.items():
            group = hdf.subgroup(file, "estimators", name)
            places[hdf.escape(name)] = (
                hdf.reserve(group, "samples", (count, *layout.shape)),
                layout.size,
            )
        if campaign.settings.run.control_variates:
            shape = count, 6, campaign.lmax + 1
            places[INPUT_SPECTRA] = hdf.reserve(file["sky"], "input_spectra", shape), 6 * shape[2]
        return cls(path, places)

    def write(self, first_row: int, pieces: Iterator[Mapping[str, Array]]) -> None:
        with io.FileIO(self.path, "r+") as file:
            for piece in pieces:
                for key, samples in piece.items():
                    offset, length = self.places[key]
                    file.seek(offset + 8 * length * first_row)
                    disk.write_fully(file, np.ascontiguousarray(samples, "<f8").data)
                first_row += len(samples)

    def chunks(self, rows: range, keys: Sequence[str]) -> Iterator[tuple[range, list[Array]]]:
        """These rows of some datasets, a few megabytes at a time."""
        step = max(_CHUNK_BYTES // (8 * sum(self.places[key][1] for key in keys)), _FEWEST_ROWS)
        for start in range(rows.start, rows.stop, step):
            part = range(start, min(start + step, rows.stop))
            yield part, [self._read(key, part) for key in keys]

    def _read(self, key: str, rows: range) -> Array:
        offset, length = self.places[key]
        flat = np.fromfile(
            self.path, "<f8", len(rows) * length, offset=offset + 8 * length * rows.start
        )
        return flat.reshape(len(rows), length)
