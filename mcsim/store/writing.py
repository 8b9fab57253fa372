"""Write results.h5, and the file of band windows and analytic covariances that it is made from.

docs/format.md describes the layout.
"""

import io
import json
import platform
import shutil
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tomli_w

from mcsim.assembly.experiment import Experiment
from mcsim.base.arrays import Array
from mcsim.base.names import RESULTS
from mcsim.base.notices import Notice
from mcsim.base.version import FORMAT_VERSION, VERSION
from mcsim.base.wording import gigabytes
from mcsim.config.decoding import encode
from mcsim.config.definition import Campaign
from mcsim.costs import storage
from mcsim.covariance import CORRECTED, FULL
from mcsim.covariance.pair import ModelCovariance
from mcsim.estimators.base import BuiltEstimator
from mcsim.estimators.combination import Combination, leaves
from mcsim.estimators.custom import UserEstimator
from mcsim.inference.model_error import ModelError
from mcsim.inference.scatter import Scatter
from mcsim.io import disk
from mcsim.observation.model import by_channel
from mcsim.observation.sky.components import CMB
from mcsim.parallel.session import Session
from mcsim.sphere.labels import Field, fields_in, names
from mcsim.sphere.matrix import BlockMatrix
from mcsim.sphere.pairs import by_pair
from mcsim.store import hdf, parts
from mcsim.store.previews import previews, read_grid, write_grid
from mcsim.store.reading import ResultsFile
from mcsim.store.samples import StoredSamples
from mcsim.verdicts.consistency import NullTestSet
from mcsim.verdicts.covariances import SampleMoments
from mcsim.verdicts.parameters import PIXEL, Fit, FitKind
from mcsim.verdicts.record import Record
from mcsim.verdicts.requests import JudgeSettings

VERDICTS = "verdicts.json"

# The members and attributes of an estimator or of the sky that come from samples.
_FROM_SAMPLES = {"samples", "mean", "covariance", "scatter", "controlled", "held_out"}
_FROM_SAMPLES |= {"chi_squared", "fit", "fits", "input_spectra", "noise_maps", "seconds"}
_FROM_SAMPLES |= {"chi_squared_in_part", "amplitudes"}
_WITH_FULL = "shift", "terms"  # the members of an estimator that go with its `full` covariance


@dataclass(frozen=True)
class ResultsWriter:
    """An HDF5 file that is open for writing. Each method stores one part of the results."""

    _file: h5py.File

    # The parts that need no simulation.

    def sky(self, experiment: Experiment) -> None:
        """Store the theory spectra, and each channel's beam, mask, hits, noise and passband."""
        model, group = experiment.model, self._file.create_group("sky")
        channels = model.channels.values()
        write_grid(group, model.grid)
        group.attrs.update(sky_fraction=model.sky_fraction, frame=experiment.frame, r=experiment.r)
        group.attrs["spectra"] = list(names(model.fields.shown_spectra))
        group.attrs["precision"] = "double" if model.precision == np.float64 else "single"
        group["theory"] = np.asarray(by_pair(model.theory, model.fields))
        group["tensors"] = experiment.tensors
        group["transfer"] = by_channel(channel.transfer for channel in channels)
        group["mask"] = previews((channel.mask for channel in channels), model.grid)
        group["hits"] = previews((channel.hit_counts for channel in channels), model.grid)
        group["white_noise"] = by_channel(channel.least_noise for channel in channels)
        if model.fields.channel_names:
            group.attrs["channels"] = list(model.fields.channel_names)
            group["cmb"] = experiment.components[CMB].spectra
        for name, band in experiment.passbands.items():
            group[f"bandpasses/{name}"] = [band.ghz, band.transmission]
        for name, keys in experiment.settings.every_foreground.items():
            if keys.spectra is not None:
                group[f"foregrounds/{name}"] = experiment.components[name].spectra

    def example(self, maps: Iterable[Array]) -> None:
        """Store each channel's T, Q and U maps of one example sky, for the report to plot."""
        sky = self._file["sky"]
        example = previews(maps, read_grid(sky))
        sky.require_dataset("example", example.shape, example.dtype)[...] = example

    def estimator(self, estimator: BuiltEstimator, withheld: Array) -> None:
        """Store an estimator's bands, windows and weights, but not its covariances."""
        group = hdf.subgroup(self._file, "estimators", estimator.spec.name)
        layout, bands, config = estimator.layout, estimator.layout.bands, estimator.spec.config
        group.attrs.update(kind=config.kind, spectra=list(layout.names), flat_in=bands.flat_in)
        if isinstance(estimator, UserEstimator):
            group.attrs["has_windows"] = estimator.has_windows
        hdf.subgroup(group, "chosen").attrs.update(estimator.chosen)
        hdf.subgroup(group, "predicted")
        group.update(ell=bands.centres, ell_min=bands.ell_min, ell_max=bands.ell_max)
        group["expected"], group["withheld"] = estimator.expected, withheld
        hdf.write_blocks(group, "windows", estimator.as_shown(estimator.windows))
        if config.is_null_test:
            group.attrs["null_test"] = True
        else:
            fields = fields_in(layout.spectra)
            group.attrs["sky_fractions"] = [_sky_fraction(estimator, field) for field in fields]
        if estimator.warnings:
            group["warnings"] = json.dumps(list(estimator.warnings))
            group["warnings"].attrs["notices"] = json.dumps(_fields_of(estimator.warnings))
        if calibration := estimator.calibration:
            group["expected_error"] = calibration.expected_error
            if calibration.transfer is not None:
                group["transfer"], group["transfer_error"] = calibration.transfer
            if calibration.windows_error is not None:
                shown = estimator.as_shown(calibration.windows_error)
                hdf.write_blocks(group, "windows_error", shown)
        if cleaning := estimator.cleaning:
            group.create_group("cleaning").attrs["channels"] = list(cleaning.channels)
            group["cleaning"].update(cleaning._arrays())
        if estimator.noise_bias is not None:
            group["noise_bias"] = estimator.noise_bias
        if estimator.pixel_weights:
            group["weight"] = previews(estimator.pixel_weights.values(), estimator.observation.grid)
        if isinstance(estimator, Combination):
            for source, weights in estimator.weights.items():
                hdf.write_blocks(hdf.subgroup(group, "combination"), hdf.escape(source), weights)

    def covariance(
        self,
        name: str,
        model: str,
        covariance: ModelCovariance,
        is_positive_definite: bool,
        warnings: Sequence[str],
    ) -> None:
        """Store one of an estimator's covariances, with the warnings about it."""
        path = hdf.covariance_path(model, name, name)
        dataset = hdf.write_blocks(self._file, path, covariance.matrix)
        dataset.attrs["positive_definite"] = is_positive_definite
        dataset.attrs["notices"] = json.dumps(_fields_of(warnings))
        if covariance.probe_error:
            error = ModelError.of(covariance.probe_error, covariance.matrix)
            dataset.attrs["sigma_error"] = error.sigma.reshape(dataset.shape[:2]).max(axis=1)
            for key, array in error.arrays().items():
                dataset.attrs[hdf.PROBE_ERROR + key] = array

    def effects(
        self, name: str, shift: Array, terms: Mapping[str, BlockMatrix], without_term: Sequence[str]
    ) -> None:
        """Store what the effects add to an estimator's mean and covariance. Store `full` first.

        `without_term` names the simulated effects whose covariance `full` does not include.
        """
        group = self._group(name)
        group["shift"] = shift
        for key, term in terms.items():
            hdf.write_blocks(hdf.subgroup(group, "terms"), hdf.escape(key), term)
        if without_term:
            group["predicted"][FULL].attrs["without_term"] = list(without_term)

    def copy_sky(self, source: ResultsFile) -> None:
        _copy_predicted(source.file["sky"], self._file.create_group("sky"))

    def copy_estimator(self, source: ResultsFile, name: str) -> None:
        """Copy an estimator's bands, windows and weights from an earlier file."""
        group = hdf.subgroup(self._file, "estimators", name)
        hdf.subgroup(group, "predicted")
        _copy_predicted(source.file[hdf.estimator_path(name)], group)

    def copy_covariance(self, source: ResultsFile, model: str, first: str, second: str) -> None:
        path = hdf.covariance_path(model, first, second)
        source.file.copy(path, self._file, path)
        for member in _WITH_FULL if model == FULL and first == second else ():
            source.file.copy(f"{hdf.estimator_path(first)}/{member}", self._group(first), member)

    def provenance(self, provenance: Mapping[str, Any]) -> None:
        """Store the date, software versions, checksums of the inputs, notes and warnings."""
        notices = {"notices": _fields_of(provenance["warnings"])}
        self._file.attrs["provenance"] = json.dumps({**provenance, **notices})

    # The parts that come from samples.

    def label(self, campaign: Campaign, command: str, counts: Mapping[str, int]) -> None:
        """Store the campaign's settings, and allocate the arrays of band powers.

        `counts` gives the number of realisations of each estimator. Simulated band powers get no
        array here, because they may stay in their blocks.
        """
        self._file.attrs.update(
            format_version=FORMAT_VERSION,  # the format of the settings, even in an old prediction
            mcsim_version=VERSION,
            realisations=max(counts.values(), default=0),
            campaign=campaign.toml,
            written=campaign.written,
            command=command,
            sealed=True,
        )
        if campaign.settings.fit:
            self.order_of_likelihoods(campaign.settings.fit.likelihoods)
        for name, shape in campaign.sample_shapes.items():
            if not (command == "run" and name in counts):
                self._file.create_dataset(
                    hdf.samples_path(name), (counts.get(name, 0), *shape), "<f8"
                )

    def order_of_likelihoods(self, likelihoods: Sequence[str]) -> None:
        self._file.attrs["likelihoods"] = list(likelihoods)

    def seconds(self, by_estimator: Mapping[str, tuple[float, float]]) -> None:
        """Store the seconds needed to apply each estimator to one sky, and to build it."""
        for name, seconds in by_estimator.items():
            self._group(name).attrs["seconds"] = seconds

    def locate_samples(self, samples: StoredSamples) -> None:
        """Store where the samples are in the log files, whose paths start at the output folder."""
        group, finished = self._file.create_group(hdf.IN_BLOCKS), samples.finished
        group.attrs.update(block_size=samples.block_size, estimators=list(samples.shapes))
        group["logs"] = ["/".join(log.rsplit("/", 3)[-3:]) for log in finished.logs]
        group.update(first=samples.firsts, count=samples.counts)
        for name in samples.shapes.keys() & finished.places.keys():
            self._file[hdf.places_path(name)] = finished.places[name]

    def copy_samples(self, samples: StoredSamples) -> None:
        """Store the samples themselves in place of their locations, a few megabytes at a time."""
        del self._file[hdf.IN_BLOCKS]
        self._file["index"] = samples.index
        for name, shape in samples.shapes.items():
            dataset = self._file.create_dataset(
                hdf.samples_path(name), (len(samples), *shape), "<f8"
            )
            for rows in samples.chunks(name, range(len(samples))):
                dataset[rows[0] : rows[-1] + 1] = samples.read(name, rows).reshape(-1, *shape)

    def moments(
        self, name: str, moments: SampleMoments, controlled: bool, noise_maps: int | None
    ) -> None:
        """Store the mean, scatter and covariance of an estimator's simulated band powers.

        `controlled` says whether they were computed with control variates.
        """
        group = self._group(name)
        if noise_maps:
            group.attrs["noise_maps"] = noise_maps
        target = group.create_group("controlled") if controlled else group
        target["mean"] = moments.mean
        if moments.scatter:
            target.create_group("scatter").update(moments.scatter.arrays())
            target["covariance"] = moments.covariance

    def corrected_model(self, name: str, base: str, matrix: BlockMatrix, held_out: Scatter) -> None:
        """Store the "corrected" covariance: the covariance model `base`, rescaled to simulations.

        `held_out` holds the scatter of the band powers of the skies that were not used for the
        rescaling.
        """
        group = self._group(name)
        group.create_group("held_out").update(held_out.arrays())
        dataset = hdf.write_blocks(group["predicted"], CORRECTED, matrix)
        is_positive_definite = group["predicted"][hdf.escape(base)].attrs["positive_definite"]
        dataset.attrs.update(base=base, positive_definite=is_positive_definite)

    def chi_squared(self, name: str, model: str, values: Array) -> None:
        hdf.subgroup(self._group(name), "chi_squared")[hdf.escape(model)] = values

    def chi_squared_in_part(self, name: str, key: str, values: Array) -> None:
        hdf.subgroup(self._group(name), "chi_squared_in_part")[hdf.escape(key)] = values

    def scatter_of(self, name: str) -> Scatter:
        """Return the moments that `moments` has stored for an estimator's band powers."""
        return parts.scatter_in(self._group(name)["scatter"])

    def amplitudes(self, name: str, key: str, scatter: Scatter) -> None:
        hdf.subgroup(self._group(name), "amplitudes", key).update(scatter.arrays())

    def fits(self, name: str, kind: FitKind, fits: Mapping[str, Fit] | Notice) -> None:
        """Store the parameter fits to an estimator's band powers, or why there are none."""
        _write_fits(self._group(name), kind, fits)

    def pixel_fits(self, fits: Mapping[str, Fit] | Notice) -> None:
        """Store the fits of the pixel likelihood, or the reason why there are none."""
        _write_fits(self._file, FitKind(PIXEL, PIXEL), fits)

    def observed_map(self, record: Record) -> None:
        """Store one estimator's band powers of an observed map, and their tests against the theory.

        Any covariances that were measured from simulations are stored too.
        """
        group = self._group(record.name)
        group["samples"][0] = group["mean"] = record.mean
        if record.aliasing is not None:
            group["aliasing"] = record.aliasing
        for model, covariance in record.models.items():
            key = hdf.escape(model)
            if key not in group["predicted"]:
                group["predicted"][key] = covariance.matrix
            attributes = {
                "positive_definite": covariance.is_positive_definite,
                "realisations": covariance.measured_on,
                "noise_maps": covariance.noise_maps,
                "refutation": covariance.refutation,
                "without_term": list(covariance.without_term) or None,
            }
            stated = {label: value for label, value in attributes.items() if value is not None}
            group["predicted"][key].attrs.update(stated)
        if record.consistency:
            group.attrs["consistency"] = json.dumps(record.consistency)

    def judged(
        self, record: Record, settings: JudgeSettings, provenance: Mapping[str, Any]
    ) -> None:
        """Store all the results of `mcsim judge`, which has no sky and no band windows."""
        assert record.moments
        self._file.attrs.update(
            format_version=FORMAT_VERSION,
            mcsim_version=VERSION,
            realisations=record.realisations,
            campaign=tomli_w.dumps(encode(settings)),
            command="judge",
            sealed=True,
        )
        self.provenance(provenance)
        group = hdf.subgroup(self._file, "estimators", record.name)
        group.attrs.update(kind=record.kind, spectra=list(record.spectra), axis=record.axis)
        group.attrs["has_windows"] = record.has_windows
        group.update(ell=record.ell, expected=record.expected, samples=record.samples)
        self.moments(record.name, record.moments, controlled=False, noise_maps=None)
        predicted = hdf.subgroup(group, "predicted")
        for model, covariance in record.models.items():
            dataset = predicted.create_dataset(hdf.escape(model), data=covariance.matrix)
            dataset.attrs["positive_definite"] = covariance.is_positive_definite
        for model, values in record.chi_squared.items():
            self.chi_squared(record.name, model, values)

    def null_tests(self, tests: NullTestSet) -> None:
        self._file["null_tests"] = json.dumps(asdict(tests))

    def _group(self, name: str) -> h5py.Group:
        return self._file[hdf.estimator_path(name)]


@contextmanager
def new_prediction(path: Path) -> Iterator[ResultsWriter]:
    """Yield a writer for a new file of band windows and analytic covariances.

    The file appears at `path` only when it is complete.
    """
    with disk.atomically(path) as temporary:
        with hdf.writing(temporary, "w") as file:
            file.attrs["format_version"] = FORMAT_VERSION
            yield ResultsWriter(file)
        disk.seal(temporary)


@dataclass(frozen=True)
class Draft:
    """A results file under its temporary name. MPI rank 0 writes it, while the others wait."""

    path: Path
    session: Session

    def edit(self, change: Callable[[ResultsWriter], object]) -> None:
        def apply() -> None:
            with hdf.writing(self.path, "r+") as file:
                change(ResultsWriter(file))

        self.session.team.on_root(apply)


@contextmanager
def new_results(
    out: Path, prediction: Path, session: Session, samples: StoredSamples | None
) -> Iterator[Draft]:
    """Yield a temporary results file, which replaces results.h5 when the `with` block ends.

    It starts as a copy of the file `prediction`, which holds the band windows and analytic
    covariances. The verdicts are written first. Only then are any `samples` copied into the file,
    unless they are too large.
    """
    team, path = session.team, out / RESULTS
    draft = Draft(team.on_root(lambda: disk.temporary_for(path)), session)

    def copy_prediction() -> None:
        disk.sweep(out)
        shutil.copyfile(prediction, draft.path)
        if samples:
            with hdf.writing(draft.path, "r+") as file:
                ResultsWriter(file).locate_samples(samples)

    def is_behind() -> bool:
        with ResultsFile(draft.path) as results:
            if loss := _samples_that_would_be_lost(out, results):
                session.warn(loss)
        return bool(loss)

    def finish() -> None:
        if is_behind():
            return
        verdicts = _verdicts_of(draft.path)
        _write_verdicts(out, verdicts)
        if samples and samples.nbytes <= storage.MOST_BYTES_OF_SAMPLES_IN_RESULTS:
            with hdf.writing(draft.path, "r+") as file:
                ResultsWriter(file).copy_samples(samples)
        elif samples:
            session.warn(_only_in_blocks(out, samples))
        # Another command may have written its results, or only its verdicts, during the copying.
        if is_behind():
            verdicts = _verdicts_of(path)
        else:
            _publish(draft.path, out)
        _write_verdicts(out, verdicts)

    try:
        with disk.naming(path):
            team.on_root(copy_prediction)
            yield draft
            team.on_root(finish)
            disk.refresh(path)  # every rank goes on to read it
    finally:
        if team.rank == 0:
            draft.path.unlink(missing_ok=True)


def save_results(out: Path, contents: io.BytesIO) -> None:
    """Write a results file that is held in memory, and its verdicts, to the folder `out`."""
    with ResultsFile(out / RESULTS, contents=contents) as results:
        verdicts = results.verdicts
    disk.make_folder(out)
    disk.sweep(out)
    temporary = disk.temporary_for(out / RESULTS)
    try:
        with disk.naming(out / RESULTS):
            temporary.write_bytes(contents.getbuffer())
            _publish(temporary, out)
        _write_verdicts(out, verdicts)
    finally:
        temporary.unlink(missing_ok=True)


def _publish(temporary: Path, out: Path) -> None:
    """Add the checksum to a finished results file, and rename it to results.h5 in `out`."""
    disk.seal(temporary)
    disk.commit(temporary, out / RESULTS)


def _verdicts_of(path: Path) -> list[dict[str, Any]]:
    with ResultsFile(path) as results:
        return results.verdicts


def _write_verdicts(out: Path, verdicts: Sequence[Mapping[str, Any]]) -> None:
    disk.write_text(out / VERDICTS, json.dumps(verdicts, indent=1) + "\n")


def _only_in_blocks(out: Path, samples: StoredSamples) -> Notice:
    return Notice(
        f"the samples take {gigabytes(samples.nbytes)}, so {RESULTS} holds only their statistics, "
        f"and reads them from {out / 'blocks'}",
        f"Keep that folder beside {RESULTS}",
        kind="samples in blocks",
    )


def _samples_that_would_be_lost(out: Path, new: ResultsFile) -> Notice | None:
    """Return a warning if the old results file holds more realisations than the new one.

    This happens if another run has finished meanwhile, or if stored band powers have been lost.
    """
    for name in new.names:
        before, now = hdf.simulated_rows(out, name), hdf.rows_of(new.file, name)
        if now < min(before, new.settings.run.realisations):
            return Notice(
                f"{out / RESULTS} was not replaced, because it has {before} realisations of "
                f"{name!r} and the files in blocks/ have only {now}",
                "Run `mcsim run` to simulate the missing realisations",
                kind="lost blocks",
            )
    return None


def _fields_of(warnings: Iterable[str]) -> list[dict[str, str]]:
    notices = (text if isinstance(text, Notice) else Notice(text) for text in warnings)
    return [
        {"kind": notice.kind, "key": notice.key, "cause": notice.cause, "cure": notice.cure}
        for notice in notices
    ]


def _write_fits(parent: h5py.Group, kind: FitKind, fits: Mapping[str, Fit] | Notice) -> None:
    group = hdf.subgroup(parent, "fits", kind.likelihood, kind.model)
    if isinstance(fits, Notice):
        group.attrs.update(failure=str(fits), notices=json.dumps(_fields_of([fits])))
        return
    columns = list(fits.values())
    group.attrs["parameters"] = list(fits)
    group.attrs["truth"] = [fit.truth for fit in columns]
    group.attrs["sigma"] = [fit.sigma for fit in columns]
    group["values"] = np.column_stack([fit.values for fit in columns])
    group["pulls"] = np.column_stack([fit.pulls for fit in columns])
    group["converged"] = columns[0].converged
    for column, fit in enumerate(columns):
        if fit.posterior is not None:
            group[f"posterior {column}"] = fit.posterior
        if fit.truths is not None:
            group[f"truths {column}"] = fit.truths


def _copy_predicted(source: h5py.Group, target: h5py.Group) -> None:
    target.attrs.update(
        {key: source.attrs[key] for key in source.attrs if key not in _FROM_SAMPLES}
    )
    for key in source:
        if key not in target and key not in (*_FROM_SAMPLES, *_WITH_FULL):
            source.copy(source[key], target, key)


def _sky_fraction(estimator: BuiltEstimator, field: Field) -> float:
    """Return the fraction of the sphere that an estimator uses for one channel's T, E or B.

    A pixel is used if it is unmasked and its weight is not zero.
    """
    spin = -1 if field.polarised else 0
    used = [
        leaf.kept(field.channel)[spin]
        & (np.atleast_2d(leaf.pixel_weights.get(field.channel, 1))[spin] > 0)
        for leaf in leaves(estimator)
        if field in fields_in(leaf.layout.spectra)
    ]
    return float(estimator.observation.grid.sky_mean(np.any(used, axis=0)))


def origin(libraries: Sequence[str]) -> dict[str, Any]:
    """Return the date, the type of machine, and the versions of mcsim, Python and `libraries`."""
    versions = {"mcsim": VERSION, "python": platform.python_version()}
    return {
        "created": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()),
        "versions": versions | {name: metadata.version(name) for name in libraries},
        "machine": platform.machine(),
    }
