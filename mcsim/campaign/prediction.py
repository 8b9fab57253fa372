"""All of the results that needs no simulation, written as the file that the rest is added to."""

import json
import platform
import time
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

import h5py

from mcsim.api.experiment import Estimators, supplied_covariance
from mcsim.arrays import Array
from mcsim.cache import ALGORITHM_VERSIONS
from mcsim.campaign.earlier import Earlier
from mcsim.config import effort, identity
from mcsim.config.definition import Campaign
from mcsim.covariance.pair import ModelCovariance
from mcsim.errors import about
from mcsim.estimators import covariances
from mcsim.fingerprint import fingerprint
from mcsim.inference.likelihood import indefinite_blocks
from mcsim.io import disk
from mcsim.io.source import checksum
from mcsim.results import hdf, layout
from mcsim.results.names import PREVIEW_NSIDE
from mcsim.runtime.manifest import Manifest
from mcsim.runtime.session import Session
from mcsim.sphere.labels import names
from mcsim.version import FORMAT_VERSION, VERSION

_LIBRARIES = ("numpy", "scipy", "numba", "ducc0", "healpy", "h5py", "mpi4py")


def write_prediction(
    campaign: Campaign,
    estimators: Estimators,
    checksums: Mapping[str, str],
    folder: Path,
    known: Manifest | None,
    session: Session,
    example: Array | None = None,
) -> Path:
    """The ranks build the estimators and covariances together, and the first writes them.

    A prediction that is already in `folder` is kept, and whatever that of the `known` campaign
    shares with this one is copied. `example` is a map to show in place of a simulated one.
    """
    team, experiment = session.team, estimators.experiment
    with about(campaign.name):
        checksums = {**checksums, **team.on_root(lambda: _check_supplied(campaign))}
    path = folder / f"prediction-{_key(campaign, estimators, checksums, example is None)[:20]}.h5"
    if not team.on_root(lambda: disk.is_sound(path)):
        earlier = team.on_root(lambda: Earlier.of(folder, known, campaign, checksums))
        for advice in effort.advice(campaign, experiment.model.sky_fraction, earlier.estimators):
            session.say(advice)
        writer = _Writer(campaign, estimators, earlier)
        with about(campaign.name):
            writer.prepare()
            team.on_root(lambda: writer.write(path, checksums, example))
    choices, warnings = team.on_root(lambda: _remarks(path))
    for choice in choices:
        session.say(choice)
    for warning in warnings:
        if warning not in experiment.warnings:
            session.warn(warning)
    return path


def _key(
    campaign: Campaign, estimators: Estimators, checksums: Mapping[str, str], simulated: bool
) -> str:
    """A hash of all that a prediction depends on."""
    return fingerprint(
        [
            identity.of_skies(campaign.settings, checksums),
            estimators.experiment.digests,
            [(name, identity.as_json(one)) for name, one in campaign.settings.estimators.items()],
            {key: value for key, value in checksums.items() if key.startswith("estimators.")},
            simulated,
            ALGORITHM_VERSIONS,
            VERSION,
        ]
    )


def _check_supplied(campaign: Campaign) -> dict[str, str]:
    """Read the users' covariances before any costly work, and return their checksums."""
    sums = {}
    for name, spec in campaign.specs.items():
        for model, file in spec.config.covariances.items():
            assert isinstance(file, str)
            with about(f"estimators.{name}"):
                supplied_covariance(spec, model)
            sums[f"estimators.{name}.covariances.{model}"] = checksum(file)
    return sums


def _remarks(path: Path) -> tuple[list[str], list[str]]:
    """What the estimators chose for themselves, and the warnings."""
    with hdf.reading(path) as file:
        choices = [
            f"{hdf.unescape(name)}: {key} = {value:.3g}"
            for name, group in file["estimators"].items()
            for key, value in group["chosen"].attrs.items()
        ]
        return choices, json.loads(file.attrs["provenance"])["warnings"]


@dataclass(frozen=True)
class _Writer:
    campaign: Campaign
    estimators: Estimators
    earlier: Earlier

    def prepare(self) -> None:
        """Do, on all ranks together, whatever set-up cannot be copied."""
        for name in self.campaign.specs:
            if name not in self.earlier.estimators:
                self.estimators[name]
        for model, first, second in self.campaign.covariances():
            if (model, first, second) not in self.earlier.covariances:
                one, other = self.estimators[first], self.estimators[second]
                probing = covariances.probing_between(one.spec, other.spec)
                covariances.prepare(model, one, other, probing, self.estimators.experiment.cache)
        self.estimators.experiment.cache.release()

    def write(self, path: Path, checksums: Mapping[str, str], example: Array | None) -> None:
        earlier = self.earlier
        with disk.atomically(path) as temporary:
            with (
                hdf.writing(temporary, "w") as file,
                hdf.reading(earlier.path) if earlier.path else nullcontext() as source,
            ):
                self._write_sky(file, example)
                for name in self.campaign.settings.estimators:
                    if name in earlier.estimators:
                        layout.copy_estimator(file, source, name)
                    else:
                        layout.write_estimator(file, self.estimators[name])
                warnings = self._write_covariances(file, source)
                if example is None:
                    warnings += self.estimators.experiment.doubts_about_map_sets()
                self._write_provenance(file, checksums, warnings)
            disk.seal(temporary)

    def _write_sky(self, file: h5py.File, example: Array | None) -> None:
        experiment, group = self.estimators.experiment, file.create_group("sky")
        model = experiment.model
        group.attrs.update(
            nside=model.nside,
            frame=experiment.frame,
            r=experiment.r,
            sky_fraction=model.sky_fraction,
            spectra=list(names(model.fields.spectra)),
        )
        group.update(theory=model.theory, tensors=experiment.tensors, transfer=model.transfer)
        group.update(mask=layout.preview(model.mask), hits=layout.preview(model.hits))
        experiment.cache.release()
        if example is None:
            specs, seed = self.campaign.specs.values(), self.campaign.settings.run.seed
            example = experiment.simulator(seed, specs).coarsened(
                0, min(model.nside, PREVIEW_NSIDE)
            )
        group["example"] = layout.preview(example)
        experiment.cache.release()

    def _write_covariances(self, file: h5py.File, source: h5py.File) -> list[str]:
        """Write or copy every covariance, and return the warnings about them."""
        warnings = []
        for model, first, second in self.campaign.covariances():
            if (model, first, second) in self.earlier.covariances:
                place = layout.covariance_path(model, first, second)
                source.copy(place, file, place)
                warnings += _earlier_warnings(source, model, first) if first == second else []
            else:
                one, other = self.estimators[first], self.estimators[second]
                found = self.estimators.experiment.covariance(model, one, other)
                warnings += _write_covariance(file, model, first, second, found)
        for name, spec in self.campaign.specs.items():
            for model in spec.config.covariances:
                supplied = ModelCovariance(supplied_covariance(spec, model))
                warnings += _write_covariance(file, model, name, name, supplied)
        return warnings

    def _write_provenance(
        self, file: h5py.File, checksums: Mapping[str, str], warnings: list[str]
    ) -> None:
        experiment = self.estimators.experiment
        provenance = {
            "created": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()),
            "versions": {"mcsim": VERSION, "python": platform.python_version()}
            | {library: metadata.version(library) for library in _LIBRARIES},
            "algorithms": ALGORITHM_VERSIONS,
            "machine": platform.machine(),
            "checksums": checksums,
            "readings": experiment.digests,
            "notes": experiment.notes,
            "warnings": experiment.warnings + warnings,
        }
        file.attrs.update(format_version=FORMAT_VERSION, provenance=json.dumps(provenance))


def _write_covariance(
    file: h5py.File, model: str, first: str, second: str, found: ModelCovariance
) -> list[str]:
    dataset = layout.write_covariance(file, model, first, second, found)
    if first != second:
        return []
    fault = indefinite_blocks(found.matrix)
    dataset.attrs["positive_definite"] = not fault
    unsound = (
        fault and f"the {model} covariance is not positive definite {fault}, and is stored as it is"
    )
    return [f"estimators.{first}: {text}" for text in (unsound, found.warning) if text]


def _earlier_warnings(source: h5py.File, model: str, name: str) -> list[str]:
    warnings, start = json.loads(source.attrs["provenance"])["warnings"], f"estimators.{name}: "
    return [text for text in warnings if text.startswith(start) and f"the {model} " in text]
