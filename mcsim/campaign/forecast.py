"""All of the results that needs no simulation, written as the file that the rest is added to."""

import json
import platform
import time
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path

import h5py
import numpy as np

from mcsim.arrays import Array
from mcsim.backends.simd import buffers
from mcsim.campaign.experiment import Experiment
from mcsim.config import identity
from mcsim.config.decoding import encode
from mcsim.errors import about
from mcsim.estimators.hybrid import Combination
from mcsim.inference.likelihood import Whitener
from mcsim.io import disk
from mcsim.io.covariances import read_covariance
from mcsim.io.source import Source, checksum
from mcsim.results import hdf
from mcsim.runtime import array_file
from mcsim.runtime.session import Session
from mcsim.sphere import grid
from mcsim.sphere.matrix import BlockMatrix
from mcsim.sphere.spectra import SPECTRA
from mcsim.version import FORMAT_VERSION, VERSION

_PREVIEW_NSIDE = 128
_LIBRARIES = ("numpy", "scipy", "numba", "ducc0", "healpy", "h5py", "mpi4py")


def write_forecast(
    experiment: Experiment,
    checksums: Mapping[str, str],
    folder: Path,
    session: Session,
    example: Array | None = None,
) -> Path:
    """The ranks build every estimator and covariance together, and the first writes them.

    A forecast that is already in `folder` is kept. `example` is a map to show for the sky.
    """
    campaign, team = experiment.campaign, session.team
    with about(campaign.name):
        checksums = {**checksums, **team.lead(lambda: _check_supplied(experiment))}
        for name in campaign.layouts:
            for key, value in experiment.estimators.estimator(name).facts:
                session.say(f"{name}: {key} = {value:.3g}")
    contents = identity.identity(campaign.settings, checksums), encode(campaign.settings.estimators)
    supplied = {key: value for key, value in checksums.items() if ".covariances." in key}
    path = folder / f"forecast-{identity.digest([contents, supplied, VERSION, example is None])}.h5"
    if not team.lead(lambda: array_file.is_sound(path)):
        for entry in campaign.covariances():
            experiment.estimators.prepare(*entry)
        buffers.release()
        team.lead(lambda: _write(path, experiment, checksums, example))
    for warning in team.lead(lambda: _stored_warnings(path)):
        if warning not in experiment.observation.warnings:
            session.warn(warning)
    return path


def _write(
    path: Path, experiment: Experiment, checksums: Mapping[str, str], example: Array | None
) -> None:
    recipes = experiment.campaign.settings.estimators
    with disk.atomically(path) as temporary:
        with hdf.writing(temporary, "w") as file:
            with about(experiment.campaign.name):
                _write_sky(file, experiment, example)
            buffers.release()
            for name in recipes:
                _write_estimator(file, experiment, name)
            wanted = experiment.campaign.covariances()
            warnings = [w for entry in wanted for w in _write_model(file, experiment, *entry)]
            for name, recipe in recipes.items():
                for model in recipe.covariances:
                    matrix = _read_supplied(experiment, name, model)
                    warnings += _write_predicted(file, experiment, name, model, matrix)
            _write_provenance(file, experiment, checksums, warnings)
        array_file.seal(temporary)


def _stored_warnings(path: Path) -> list[str]:
    with hdf.reading(path) as file:
        return json.loads(file.attrs["provenance"])["warnings"]


def _read_supplied(experiment: Experiment, name: str, model: str) -> BlockMatrix:
    campaign = experiment.campaign
    layout, file = campaign.layouts[name], campaign.settings.estimators[name].covariances[model]
    with about(f"estimators.{name}.covariances.{model}"):
        values = read_covariance(Source(str(file)), *layout.shape).values
    return BlockMatrix.from_dense(values, layout.spectra, layout.spectra)


def _check_supplied(experiment: Experiment) -> dict[str, str]:
    """Read the users' covariances before any costly work, and return their checksums."""
    sums = {}
    for name, recipe in experiment.campaign.settings.estimators.items():
        for model, file in recipe.covariances.items():
            _read_supplied(experiment, name, model)
            sums[f"estimators.{name}.covariances.{model}"] = checksum(str(file))
    return sums


def preview(values: Array) -> Array:
    """Maps, coarse enough to plot and to keep."""
    nside = min(grid.nside_of(values.shape[-1]), _PREVIEW_NSIDE)
    return grid.coarsen(values, nside).astype(np.float32)


def _write_sky(file: h5py.File, experiment: Experiment, example: Array | None) -> None:
    observation, group = experiment.observation, file.create_group("sky")
    sky = observation.sky
    group.attrs.update(
        nside=sky.nside,
        frame=observation.frame,
        r=observation.r,
        sky_fraction=np.mean(sky.mask > 0),
    )
    group.update(theory=sky.theory, tensors=observation.tensors, transfer=sky.transfer)
    if example is None:
        example = experiment.simulator.maps(0).mean(axis=0)
    maps = preview(np.vstack([sky.mask, sky.hits, example]))
    group.update(mask=maps[0], hits=maps[1], example=maps[2:])


def _write_estimator(file: h5py.File, experiment: Experiment, name: str) -> None:
    estimator, group = experiment.estimators.estimator(name), hdf.subgroup(file, "estimators", name)
    spectra, bands = estimator.layout.spectra, estimator.layout.bands
    kind = experiment.estimators.kind(name)
    group.attrs.update(kind=kind, spectra=list(spectra), flat_in=bands.flat_in)
    hdf.subgroup(group, "chosen").attrs.update(dict(estimator.facts))
    hdf.subgroup(group, "predicted")
    group.update(ell=bands.centres, ell_min=bands.ell_min, ell_max=bands.ell_max)
    group["expected"] = estimator.windows.apply(experiment.observation.sky.theory, spectra)
    hdf.write_blocks(group, "windows", estimator.windows, spectra, SPECTRA)
    if estimator.noise_bias is not None:
        group["noise_bias"] = estimator.noise_bias
    if estimator.weight is not None:
        group["weight"] = preview(estimator.weight)
    if isinstance(estimator, Combination):
        for other, weights in estimator.weights.items():
            columns = experiment.campaign.layouts[other].spectra
            hdf.write_blocks(hdf.subgroup(group, "combination"), other, weights, spectra, columns)


def _write_model(
    file: h5py.File, experiment: Experiment, model: str, first: str, second: str
) -> list[str]:
    estimators, layouts = experiment.estimators, experiment.campaign.layouts
    matrix = estimators.covariance(model, first, second, estimators.probes(first, second))
    if first != second:
        group = hdf.subgroup(file, "cross", first, second)
        hdf.write_blocks(group, model, matrix, layouts[first].spectra, layouts[second].spectra)
        return []
    warnings = _write_predicted(file, experiment, first, model, (matrix + matrix.T) * 0.5)
    remarks = estimators.remarks(model, first)
    if "sigma_error" in remarks:
        predicted = hdf.subgroup(file, "estimators", first, "predicted")
        predicted[model].attrs["sigma_error"] = remarks["sigma_error"]
    if warning := str(remarks.get("warning", "")):
        warnings.append(f"estimators.{first}: {warning}")
    return warnings


def _write_predicted(
    file: h5py.File, experiment: Experiment, name: str, model: str, matrix: BlockMatrix
) -> list[str]:
    spectra = experiment.campaign.layouts[name].spectra
    group = hdf.subgroup(file, "estimators", name, "predicted")
    sound = all(Whitener.of(matrix.square(linked)) for linked in matrix.groups(spectra))
    hdf.write_blocks(group, model, matrix, spectra, spectra).attrs["positive_definite"] = sound
    if sound:
        return []
    return [
        f"estimators.{name}: the {model} covariance is not positive definite, and is "
        "stored as it is"
    ]


def _write_provenance(
    file: h5py.File, experiment: Experiment, checksums: Mapping[str, str], warnings: list[str]
) -> None:
    provenance = {
        "created": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()),
        "versions": {"mcsim": VERSION, "python": platform.python_version()}
        | {library: metadata.version(library) for library in _LIBRARIES},
        "machine": platform.machine(),
        "checksums": checksums,
        "notes": experiment.observation.notes,
        "warnings": experiment.observation.warnings + warnings,
    }
    file.attrs.update(format_version=FORMAT_VERSION, provenance=json.dumps(provenance))
