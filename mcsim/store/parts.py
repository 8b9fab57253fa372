"""Reads the parts of an estimator's results, such as a covariance, from their HDF5 groups."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache
from typing import Any, TypeVar

import h5py
import numpy as np

from mcsim.base.notices import Notice
from mcsim.estimators.cleaning import Cleaning
from mcsim.inference.fitter import Fitted
from mcsim.inference.model_error import ModelError
from mcsim.inference.scatter import Scatter
from mcsim.sphere.bands import Bands
from mcsim.sphere.labels import KINDS
from mcsim.store import hdf, migration
from mcsim.verdicts.covariances import NamedCovariance, SampleMoments
from mcsim.verdicts.labels import CentredBands
from mcsim.verdicts.parameters import Fit
from mcsim.verdicts.record import Record

Key = TypeVar("Key")
Value = TypeVar("Value")


class ReadOnUse(Mapping[Key, Value]):
    """A mapping whose values are read from the file when they are first asked for."""

    def __init__(self, stored: Mapping[Key, Any], read: Callable[[Any], Value]) -> None:
        self._stored, self._read = stored, cache(lambda key: read(stored[key]))

    def __getitem__(self, key: Key) -> Value:
        return self._read(key)

    def __contains__(self, key: object) -> bool:
        return key in self._stored

    def __iter__(self) -> Iterator[Key]:
        return iter(self._stored)

    def __len__(self) -> int:
        return len(self._stored)


def members(group: Mapping[str, Any]) -> dict[str, Any]:
    """Return the members of an HDF5 group under the names that the user gave them."""
    return {hdf.unescape(name): member for name, member in group.items()}


def whole(dataset: h5py.Dataset | None) -> Any:
    """Read a whole dataset into memory, or return None if the file lacks the dataset."""
    return None if dataset is None else dataset[()]


def notices(texts: Iterable[str], fields: Iterable[Mapping[str, str]] | None) -> list[Notice]:
    """Rebuild stored warnings as `Notice` objects.

    Files from before mcsim 0.3 hold only the `texts`, and then `fields` is None.
    """
    if fields is None:
        return [Notice(text, kind="stored warning") for text in texts]
    return [Notice(**of_notice) for of_notice in fields]


def scatter(group: h5py.Group | None) -> Scatter | None:
    """Read the mean, variance, skewness and kurtosis of band powers, or None if not stored."""
    return None if group is None else scatter_in(group)


def scatter_in(group: h5py.Group) -> Scatter:
    return Scatter(**{key: data[()] for key, data in group.items()})


def cleaning(group: h5py.Group | None) -> Cleaning | None:
    """Read an ILC's weights, CMB windows and residual foregrounds, or None if not stored."""
    if group is None:
        return None
    arrays = {key: data[()] for key, data in group.items() if key != "weights"}
    stored = group.get("weights", {})
    weights = {kind: stored[kind][()] for kind in KINDS if kind in stored}
    return Cleaning(tuple(map(str, group.attrs["channels"])), weights=weights, **arrays)


def moments(group: Mapping[str, Any]) -> SampleMoments | None:
    """Read the sample mean, covariance and higher moments of band powers, or None if not stored."""
    if "mean" not in group:
        return None
    return SampleMoments(group["mean"][()], group.get("covariance"), scatter(group.get("scatter")))


def covariance(dataset: h5py.Dataset) -> NamedCovariance:
    """Read a stored covariance's attributes, such as whether it is positive definite.

    The matrix itself is not loaded into memory.
    """
    attributes, prefix, error = dict(dataset.attrs), hdf.PROBE_ERROR, None
    of_probes = {
        key.removeprefix(prefix): attributes[key] for key in attributes if key.startswith(prefix)
    }
    if of_probes:
        error = ModelError(**of_probes)
    elif "sigma_error" in attributes:  # format 1 has only the worst band of each spectrum
        error = ModelError.from_sigma(np.repeat(attributes["sigma_error"], dataset.shape[1]))
    return NamedCovariance(
        dataset,
        bool(attributes["positive_definite"]),
        probe_error=error,
        measured_on=attributes.get("realisations"),
        noise_maps=attributes.get("noise_maps"),
        refutation=attributes.get("refutation"),
        without_term=tuple(map(str, attributes.get("without_term", ()))),
    )


def record_of_samples(name: str, group: h5py.Group) -> Record:
    """Read an estimator's labels, samples, covariances and chi², which every results file has."""
    attributes, expected = group.attrs, group["expected"][()]
    bands: Bands
    if "axis" in attributes:  # from `mcsim judge`
        bands = CentredBands.at(group["ell"][()], str(attributes["axis"]))
    else:
        edges = *group["ell_min"][()].tolist(), int(group["ell_max"][-1]) + 1
        bands = Bands(edges, attributes["flat_in"])
    return Record(
        name=name,
        kind=str(attributes["kind"]),
        spectra=tuple(map(str, attributes["spectra"])),
        bands=bands,
        expected=expected,
        has_windows=bool(attributes.get("has_windows", True)),
        models=ReadOnUse(members(group["predicted"]), covariance),
        samples=group.get("samples", np.empty((0, *expected.shape))),
        moments=moments(group),
        chi_squared=ReadOnUse(members(group.get("chi_squared", {})), whole),
        chi_squared_in_part=ReadOnUse(members(group.get("chi_squared_in_part", {})), whole),
        amplitudes=ReadOnUse(members(group.get("amplitudes", {})), scatter_in),
    )


def fits(likelihood_and_group: tuple[str, Any]) -> Mapping[str, Fit] | Notice:
    """Read the fit of each parameter under one likelihood, or the reason why there is none."""
    likelihood, group = likelihood_and_group
    attributes = dict(group.attrs)
    if "failure" in attributes:
        return notices([attributes["failure"]], json.loads(attributes.get("notices", "null")))[0]
    if "amplitude" in attributes:
        attributes, group = migration.fit_of_amplitude(attributes, group[()])
    names = [str(name) for name in attributes["parameters"]]
    fitted = Fitted(*(group[key][()] for key in Fitted._fields))
    posteriors = [whole(group.get(f"posterior {column}")) for column in range(len(names))]
    truths = {name: whole(group.get(f"truths {column}")) for column, name in enumerate(names)}
    return Fit.each_of(
        names, attributes["truth"], attributes["sigma"], fitted, likelihood, posteriors, truths
    )
