"""Where things stand in a results file: writing what needs no simulation, and reading it back."""

import json
from collections.abc import Mapping

import h5py
import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.names import INPUT_SPECTRA
from mcsim.covariance.pair import ModelCovariance
from mcsim.estimators.base import BuiltEstimator
from mcsim.estimators.combination import Combination, leaves
from mcsim.estimators.custom import UserEstimator
from mcsim.inference.model_error import ModelError
from mcsim.results import sky
from mcsim.sphere.labels import NINE, Field, fields_in, named
from mcsim.sphere.matrix import BlockMatrix, Spectra
from mcsim.store import hdf

_ERROR = "probe_error_"  # begins the attributes that hold a `ModelError`


def estimator_path(name: str) -> str:
    return f"estimators/{hdf.escape(name)}"


def samples_path(name: str) -> str:
    """The dataset that holds an estimator's samples, or the skies' own spectra."""
    return "sky/input_spectra" if name == INPUT_SPECTRA else f"{estimator_path(name)}/samples"


def covariance_path(model: str, first: str, second: str) -> str:
    """The dataset that holds a model's covariance of one estimator, or between two."""
    if first == second:
        return f"{estimator_path(first)}/predicted/{hdf.escape(model)}"
    return "/".join(map(hdf.escape, ["cross", first, second, model]))


def write_estimator(file: h5py.File, estimator: BuiltEstimator, withheld: Array) -> None:
    """Write all that is known of an estimator before any sky, except its covariances."""
    group = hdf.subgroup(file, "estimators", estimator.spec.name)
    layout, bands = estimator.layout, estimator.layout.bands
    kind = estimator.spec.config.kind
    group.attrs.update(kind=kind, spectra=list(layout.names), flat_in=bands.flat_in)
    if isinstance(estimator, UserEstimator):
        group.attrs["has_windows"] = estimator.has_windows
    hdf.subgroup(group, "chosen").attrs.update(estimator.chosen)
    hdf.subgroup(group, "predicted")
    group.update(ell=bands.centres, ell_min=bands.ell_min, ell_max=bands.ell_max)
    group["expected"], group["withheld"] = estimator.expected, withheld
    hdf.write_blocks(group, "windows", estimator.as_shown(estimator.windows))
    if estimator.spec.config.is_null_test:
        group.attrs["null_test"] = True
    else:
        fields = fields_in(layout.spectra)
        group.attrs["sky_fractions"] = [_sky_fraction(estimator, field) for field in fields]
    if estimator.warnings:
        group["warnings"] = json.dumps(list(estimator.warnings))
    if known := estimator.calibration:
        group["expected_error"] = known.expected_error
        if known.transfer is not None:
            group["transfer"], group["transfer_error"] = known.transfer
        if known.windows_error is not None:
            hdf.write_blocks(group, "windows_error", estimator.as_shown(known.windows_error))
    if estimator.noise_bias is not None:
        group["noise_bias"] = estimator.noise_bias
    if estimator.pixel_weights:
        group["weight"] = sky.previews(estimator.pixel_weights.values())
    if isinstance(estimator, Combination):
        for other, weights in estimator.weights.items():
            hdf.write_blocks(hdf.subgroup(group, "combination"), hdf.escape(other), weights)


def _sky_fraction(estimator: BuiltEstimator, field: Field) -> float:
    """The share of the pixels of a field's maps that have any weight in an estimator."""
    spin = -1 if field.polarised else 0
    used = [
        one.kept(field.channel)[spin]
        & (np.atleast_2d(one.pixel_weights.get(field.channel, 1))[spin] > 0)
        for one in leaves(estimator)
        if field in fields_in(one.layout.spectra)
    ]
    return float(np.any(used, axis=0).mean())


def read_warnings(file: h5py.File) -> list[str]:
    """The warnings that the estimators gave as they were built."""
    return [
        f"estimators.{hdf.unescape(name)}: {text}"
        for name, group in file["estimators"].items()
        for text in (json.loads(group["warnings"][()]) if "warnings" in group else ())
    ]


def copy_estimator(file: h5py.File, source: h5py.File, name: str) -> None:
    """Take from another file what `write_estimator` wrote there."""
    group, theirs = hdf.subgroup(file, "estimators", name), source[estimator_path(name)]
    group.attrs.update(theirs.attrs)
    hdf.subgroup(group, "predicted")
    for member in theirs:
        if member != "predicted":
            source.copy(theirs[member], group, member)


def write_covariance(
    file: h5py.File, model: str, first: str, second: str, covariance: ModelCovariance
) -> h5py.Dataset:
    """Write a model's covariance of one estimator, or between two."""
    dataset = hdf.write_blocks(file, covariance_path(model, first, second), covariance.matrix)
    if covariance.probe_error:
        error = ModelError.of(covariance.probe_error, covariance.matrix)
        dataset.attrs["sigma_error"] = error.sigma.reshape(dataset.shape[:2]).max(axis=1)
        dataset.attrs.update({_ERROR + name: array for name, array in error.arrays().items()})
    return dataset


def read_model_error(covariance: h5py.Dataset) -> ModelError:
    """What probes left in a stored covariance. Format 1 has just the worst sigma of a spectrum."""
    facts, (spectra, bands) = covariance.attrs, covariance.shape[:2]
    if stored := {key.removeprefix(_ERROR): facts[key] for key in facts if key.startswith(_ERROR)}:
        return ModelError(**stored)
    return ModelError.from_sigma(np.repeat(facts.get("sigma_error", np.zeros(spectra)), bands))


def read_windows(file: h5py.File, name: str) -> BlockMatrix:
    """They act on the spectra between all the fields."""
    fields, dataset = sky.read_fields(file), file[estimator_path(name)]["windows"]
    if dataset.shape[2] == len(fields.spectra):
        return BlockMatrix.from_dense(dataset, _spectra(file, name), fields.spectra)
    return BlockMatrix.from_dense(dataset, _spectra(file, name), NINE).by_all_pairs(fields)


def read_combination(file: h5py.File, name: str) -> Mapping[str, BlockMatrix]:
    """A hybrid's weights, by the name of each input."""
    weights = {hdf.unescape(k): v for k, v in file[estimator_path(name)]["combination"].items()}
    return {
        other: BlockMatrix.from_dense(dataset, _spectra(file, name), _spectra(file, other))
        for other, dataset in weights.items()
    }


def _spectra(file: h5py.File, name: str) -> Spectra:
    return named(file[estimator_path(name)].attrs["spectra"])
