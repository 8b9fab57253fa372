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

from mcsim.assembly.experiment import Estimators, supplied_covariance
from mcsim.base.arrays import Array
from mcsim.base.cache import ALGORITHM_VERSIONS
from mcsim.base.errors import about
from mcsim.base.fingerprint import fingerprint
from mcsim.base.names import PREVIEW_NSIDE
from mcsim.base.version import FORMAT_VERSION, VERSION
from mcsim.campaign.earlier import Earlier
from mcsim.config import identity
from mcsim.config.definition import Campaign
from mcsim.costs import effort
from mcsim.covariance import EXACT, MODELS
from mcsim.covariance.pair import ModelCovariance
from mcsim.estimators import covariances
from mcsim.inference.likelihood import indefinite_blocks
from mcsim.io import disk
from mcsim.io.source import checksum
from mcsim.observation.simulator import Simulator
from mcsim.observation.sky.components import CMB
from mcsim.parallel.session import Session
from mcsim.results import layout, sky
from mcsim.sphere.wick import MOST_TASKS
from mcsim.store import hdf
from mcsim.store.manifest import Manifest

_LIBRARIES = ("numpy", "scipy", "numba", "ducc0", "healpy", "h5py", "mpi4py")


def write_prediction(
    campaign: Campaign,
    estimators: Estimators,
    checksums: Mapping[str, str],
    folder: Path,
    known: Manifest | None,
    session: Session,
    example: Mapping[str, Array] | None = None,
) -> Path:
    """The ranks build the estimators and covariances together, and the first writes them.

    A prediction that is already in `folder` is kept, and whatever that of the `known` campaign
    shares with this one is copied. `example` has maps to show in place of simulated ones.
    """
    team, experiment = session.team, estimators.experiment
    with about(campaign.name):
        checksums = {**checksums, **team.on_root(lambda: _check_supplied(campaign))}
    path = folder / f"prediction-{_key(campaign, estimators, checksums, example is None)[:20]}.h5"
    if not team.on_root(lambda: disk.is_sound(path)):
        earlier = team.on_root(lambda: Earlier.of(folder, known, campaign, checksums))
        cores, fraction = (
            min(team.size, MOST_TASKS) * session.threads,
            experiment.model.sky_fraction,
        )
        for name, notice in effort.notices_of_exact(campaign, fraction, cores).items():
            if (EXACT, name, name) not in earlier.covariances:
                session.say(f"estimators.{name}: {notice}")
        with about(campaign.name):
            seed, specs = campaign.settings.run.seed, campaign.specs.values()
            skies = None if example else experiment.simulator(seed, specs)
            writer = _Writer(campaign, estimators, earlier, skies)
            writer.prepare()
            team.on_root(lambda: writer.write(path, checksums, example))
    notes, warnings = team.on_root(lambda: _remarks(path))
    for note in notes:
        if note not in experiment.notes:
            session.say(note)
    for warning in warnings:
        if warning not in experiment.warnings:
            session.warn(warning)
    return path


def _key(
    campaign: Campaign, estimators: Estimators, checksums: Mapping[str, str], simulated: bool
) -> str:
    """A hash of all that a prediction depends on."""
    experiment = estimators.experiment
    map_filters = [one.map_filter for one in experiment.model.channels.values() if one.map_filter]
    averaged = any(spec.config.averages_noise_maps for spec in campaign.specs.values())
    return fingerprint(
        [
            identity.of_skies(campaign.settings, checksums),
            experiment.digests,
            [(name, identity.as_json(one)) for name, one in campaign.settings.estimators.items()],
            {key: value for key, value in checksums.items() if key.startswith("estimators.")},
            simulated,
            ALGORITHM_VERSIONS,
            VERSION,
            *map_filters,
            *([experiment.inputs.digest_of_noise_maps] if averaged else []),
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
    """The notes, with what the estimators chose for themselves, and the warnings."""
    with hdf.reading(path) as file:
        choices = [
            f"{hdf.unescape(name)}: {key} = {value:.3g}"
            for name, group in file["estimators"].items()
            for key, value in group["chosen"].attrs.items()
        ]
        provenance = json.loads(file.attrs["provenance"])
        return provenance["notes"] + choices, provenance["warnings"]


@dataclass(frozen=True)
class _Writer:
    campaign: Campaign
    estimators: Estimators
    earlier: Earlier
    simulator: Simulator | None  # for an example of the maps, if none is given

    def prepare(self) -> None:
        """Do, on all ranks together, whatever set-up cannot be copied."""
        for name in self.campaign.specs:
            if name not in self.earlier.estimators:
                self.estimators.experiment.aliasing(self.estimators[name])
        for model, first, second in self.campaign.covariances():
            if (model, first, second) not in self.earlier.covariances:
                one, other = self.estimators[first], self.estimators[second]
                probing = covariances.probing_between(one.spec, other.spec)
                covariances.prepare(model, one, other, probing, self.estimators.experiment.cache)
        self.estimators.experiment.cache.release()

    def write(
        self, path: Path, checksums: Mapping[str, str], example: Mapping[str, Array] | None
    ) -> None:
        earlier, experiment = self.earlier, self.estimators.experiment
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
                        estimator = self.estimators[name]
                        layout.write_estimator(
                            file, estimator, experiment.aliasing(estimator).withheld
                        )
                warnings = layout.read_warnings(file) + self._write_covariances(file, source)
                notes, doubts = ([], []) if example else experiment.remarks_on_map_sets()
                self._write_provenance(file, checksums, notes, warnings + doubts)
            disk.seal(temporary)

    def _write_sky(self, file: h5py.File, example: Mapping[str, Array] | None) -> None:
        experiment = self.estimators.experiment
        model, cmb = experiment.model, experiment.components[CMB].spectra
        group = sky.write_model(file, model, cmb, experiment.passbands)
        group.attrs.update(frame=experiment.frame, r=experiment.r)
        group["tensors"] = experiment.tensors
        for name, keys in experiment.settings.every_foreground.items():
            if keys.spectra is not None:
                group[f"foregrounds/{name}"] = experiment.components[name].spectra
        experiment.cache.release()
        if example is None:
            assert self.simulator is not None
            nside = min(model.nside, PREVIEW_NSIDE)
            example = {name: self.simulator.coarsened(0, name, nside) for name in model.channels}
        group["example"] = sky.previews(example.values())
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
                doubts = _write_covariance(file, model, first, second, found)
                # By default the approximations are only judged, and `exact` is what is used.
                is_only_judged = model != EXACT and one.spec.config.models == tuple(MODELS)
                warnings += [] if is_only_judged else doubts
        for name, spec in self.campaign.specs.items():
            for model in spec.config.covariances:
                supplied = ModelCovariance(supplied_covariance(spec, model))
                warnings += _write_covariance(file, model, name, name, supplied)
        return warnings

    def _write_provenance(
        self, file: h5py.File, checksums: Mapping[str, str], notes: list[str], warnings: list[str]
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
            "notes": experiment.notes + notes,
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
    unsound = fault and (
        f"the {model} covariance is not positive definite {fault}, and is stored as it is; "
        f"{covariances.cure_of_indefinite(model, found)}"
    )
    return [f"estimators.{first}: {text}" for text in (unsound, found.warning) if text]


def _earlier_warnings(source: h5py.File, model: str, name: str) -> list[str]:
    warnings, start = json.loads(source.attrs["provenance"])["warnings"], f"estimators.{name}: "
    return [text for text in warnings if text.startswith(start) and f"the {model} " in text]
