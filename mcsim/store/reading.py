"""Read results.h5, or the file of band windows and analytic covariances that it is made from.

docs/format.md describes the layout.
"""

import io
import json
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np
from msgspec import structs

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.names import INPUT_SPECTRA, RESULTS
from mcsim.base.notices import Notice
from mcsim.base.version import check_format
from mcsim.base.wording import nearest
from mcsim.config.decoding import decode
from mcsim.config.fits import with_effects
from mcsim.config.keys import Settings
from mcsim.grids.car import Car
from mcsim.grids.grid import Grid
from mcsim.grids.healpix import Healpix
from mcsim.inference.judging import RISK
from mcsim.inference.sky_model import SCALED, SkyModel, Theory
from mcsim.io import disk
from mcsim.io.car_geometry import wcs_of
from mcsim.observation.sky import theory
from mcsim.observation.sky.foregrounds import Passband
from mcsim.sphere.labels import BB, NINE, TEB, Field, Fields, fields_in, named
from mcsim.sphere.matrix import BlockMatrix
from mcsim.sphere.pairs import by_pair, from_pairs
from mcsim.store import hdf, migration, parts, previews, sweeps
from mcsim.store.finished import Finished
from mcsim.store.samples import Hybrids, SamplesInBlocks, StoredSamples
from mcsim.store.sky_result import SkyResult
from mcsim.verdicts import checks
from mcsim.verdicts.consistency import NullTestSet
from mcsim.verdicts.parameters import FitKind
from mcsim.verdicts.ranking import Ranking
from mcsim.verdicts.record import Record
from mcsim.verdicts.requests import Check, JudgeSettings


class ResultsFile:
    """An open results file. Large arrays are read only when they are asked for.

    It can also open a file that holds only band windows and analytic covariances. Such a file has
    no settings, so pass the campaign's `settings` to read an estimator's results from it.

    If `contents` is given, the data are read from it, and `path` is used only in messages.
    """

    def __init__(
        self, path: Path, settings: Settings | None = None, contents: io.BytesIO | None = None
    ) -> None:
        self.path, self._given_settings = path, settings
        self.is_in_memory = contents is not None
        self._records: dict[str, Record] = {}
        try:
            self.file = hdf.reading_from(contents) if contents else hdf.reading(path)
            check_format(int(self.file.attrs["format_version"]), path)
            self.names = [hdf.unescape(name) for name in self.file["estimators"]]
        except FileNotFoundError:
            raise InputError(
                "there are no results here",
                "Give the output folder of `mcsim run`; for an unfinished run, "
                "`mcsim reduce` makes the results",
                kind="no results",
                key=str(path),
            ) from None
        except (KeyError, OSError, RuntimeError, TypeError, ValueError) as error:
            cause = f"cannot be read as results ({error})"
            cure = "Give a campaign's output folder. If this is one, run `mcsim reduce` again"
            raise InputError(cause, cure, kind="damaged file", key=str(path)) from None

    @classmethod
    def checked(cls, out: Path) -> Self:
        """Open the results of a folder, or a results file, and verify the file's checksum."""
        if sweeps.is_sweep(out):
            cause = "holds a sweep, which has one campaign for each variant"
            cure = f"Give one variant, such as {sweeps.folder_of(out, 0)}, or `compare` the sweep"
            raise InputError(cause, cure, kind="no results", key=str(out))
        results = cls(out if out.is_file() else out / RESULTS)
        if "sealed" in results.file.attrs and not disk.is_sound(results.path):
            command = "reduce" if results.command == "run" else results.command
            raise InputError(
                "is damaged or has been edited, as its checksum does not match",
                f"Copy the file again, or remake it with `mcsim {command}`",
                kind="damaged file",
                key=str(results.path),
            )
        return results

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.file.close()

    # The campaign.

    @property
    def command(self) -> str:
        """The command that made the file: "run", "predict", "estimate" or "judge"."""
        return str(self.file.attrs.get("command", "predict"))

    @cached_property
    def settings_table(self) -> dict[str, Any]:
        """The campaign's settings as nested dicts, with all the defaults filled in.

        The results of `mcsim judge` have only the keys "checks" and "default_checks".
        """
        if self.command == "judge":
            return tomllib.loads(self.file.attrs["campaign"])
        return migration.settings_of_results(self.file.attrs)

    @cached_property
    def settings(self) -> Settings:
        """The campaign's settings. The results of `mcsim judge` have none, and raise InputError."""
        self._require_observation()
        return self._given_settings or decode(self.settings_table, Settings)

    @property
    def checks(self) -> Sequence[Check]:
        """The checks of the campaign, or those that `mcsim judge` made."""
        if self.command == "judge":
            return decode(self.settings_table, JudgeSettings).checks
        return self.settings.checks

    def _require_observation(self) -> None:
        if self.command == "judge":
            raise InputError(
                "these are results of `mcsim judge`, which describe no sky and no instrument",
                "Give the results of a campaign",
                kind="judged folder",
            )

    @cached_property
    def written_settings(self) -> dict[str, Any]:
        """The campaign's settings as the user wrote them, or {} if the file does not hold them."""
        return tomllib.loads(self.file.attrs.get("written", ""))

    @cached_property
    def provenance(self) -> dict[str, Any]:
        """The date, versions, checksums, notes and warnings. Each warning is a `Notice`."""
        provenance = json.loads(self.file.attrs["provenance"])
        provenance["warnings"] = parts.notices(
            provenance["warnings"], provenance.pop("notices", None)
        )
        return provenance

    @property
    def realisations(self) -> int:
        return int(self.file.attrs["realisations"])

    @property
    def index(self) -> Array:
        """The realisation number of each row of the simulated band powers."""
        if self._in_blocks:
            return self._in_blocks.index
        return self.file["index"][()] if "index" in self.file else np.arange(self.realisations)

    @cached_property
    def _in_blocks(self) -> StoredSamples | None:
        """The samples in the folder blocks/ beside this file, or None if the file holds them."""
        if hdf.IN_BLOCKS not in self.file:
            return None
        group, folder = self.file[hdf.IN_BLOCKS], self.path.resolve().parent
        names = [name for name in group.attrs["estimators"] if name != INPUT_SPECTRA]
        paths = {name: hdf.places_path(name) for name in names}
        places = {name: self.file[path][()] for name, path in paths.items() if path in self.file}
        return StoredSamples(
            Finished([f"{folder}/{log}" for log in group["logs"].asstr()[()]], places),
            group["first"][()],
            group["count"][()],
            int(group.attrs["block_size"]),
            {name: self.file[hdf.estimator_path(name)]["expected"].shape for name in names},
            self.hybrids(names),
        )

    @property
    def unfinished(self) -> bool:
        """Whether any estimator has fewer realisations than the campaign calls for."""
        fewest = min(hdf.rows_of(self.file, name) for name in self.names)
        return self.command == "run" and fewest < self.settings.run.realisations

    @property
    def independent_rows(self) -> Array:
        """The row numbers of a set of simulated skies that are independent of each other.

        If several skies share a noise map, only the first of them is included.
        """
        return max(self.records, key=lambda record: record.realisations).independent_rows

    # The verdicts.

    @cached_property
    def verdicts(self) -> list[dict[str, Any]]:
        """The result of each of the campaign's checks, as written to verdicts.json."""
        planned = {"planned": self.settings.run.realisations} if self.unfinished else {}
        return [entry | planned for entry in self.verdicts_at(RISK)]

    def verdicts_at(self, risk: float) -> list[dict[str, Any]]:
        """Return the verdict of each check, allowing a probability `risk` of a wrong verdict."""

        def verdict(check: Check) -> dict[str, Any]:
            record = self.record(str(check.estimator))
            entry = checks.verdict(check, record, self.realisations, risk)
            lacking = record.without_term(check.model)
            return entry | {"without_term": list(lacking)} if lacking else entry

        return list(map(verdict, self.checks))

    @cached_property
    def ranking(self) -> Ranking:
        return Ranking.of(self.records, None if self.command == "judge" else self.settings.fit)

    @property
    def null_tests(self) -> NullTestSet | None:
        stored = self.file.get("null_tests")
        return None if stored is None else NullTestSet(**json.loads(stored[()]))

    # The sky.

    @cached_property
    def theory(self) -> Theory:
        self._require_observation()
        group = self.file["sky"]
        fields = Fields(tuple(map(str, group.attrs.get("channels", TEB.channels))))
        spectra = from_pairs(group["theory"][()], fields)
        cmb = group.get("cmb", group["theory"])[()]
        has_foregrounds = self.settings.foregrounds is not None
        r = float(group.attrs["r"])
        return Theory(fields, spectra, cmb, group["tensors"][()], r, has_foregrounds)

    @property
    def sky_fraction(self) -> float:
        return float(self.file["sky"].attrs["sky_fraction"])

    @cached_property
    def grid(self) -> Grid:
        self._require_observation()
        return previews.read_grid(self.file["sky"])

    @cached_property
    def preview_grid(self) -> Grid:
        """The grid of the stored maps, which may be coarser than the campaign's."""
        return previews.read_preview_grid(self.file["sky"])

    @property
    def white_noise(self) -> Array:
        """The white-noise power in µK² sr, with shape (channel, 3) for T, E and B.

        It is the power with inverse-variance weights. For older files, it comes from the settings.
        """
        if "white_noise" in self.file["sky"]:
            return self.file["sky/white_noise"][()].reshape(-1, len(TEB))
        sigmas = np.array([noise.sigmas(self.grid) for noise in self.settings.noises])
        return sigmas[:, [0, 1, 1]] ** 2 * self.grid.mean_area

    @cached_property
    def sky(self) -> SkyResult:
        self._require_observation()
        group, coarse = self.file["sky"], self.preview_grid
        return SkyResult(
            nside=self.grid.nside if isinstance(self.grid, Healpix) else None,
            frame=str(group.attrs["frame"]),
            r=self.theory.r,
            sky_fraction=self.sky_fraction,
            theory=by_pair(self.theory.spectra.copy(), self.theory.fields),
            channels=self.theory.fields.channel_names,
            wcs=wcs_of(coarse, group.attrs["frame"]) if isinstance(coarse, Car) else None,
            **{key: group[key][()] for key in ("tensors", "transfer", "mask", "hits", "example")},
        )

    @property
    def passbands(self) -> dict[str, Passband]:
        stored = self.file["sky"].get("bandpasses", {})
        return {name: Passband(*rows[()]) for name, rows in stored.items()}

    def sky_model(self, parameters: Sequence[str]) -> SkyModel:
        """Return an object that computes the theory spectra for any values of `parameters`."""
        keys, cmb, foregrounds = self.settings.sky, self.theory.cmb, self.settings.foregrounds
        stated = dict.fromkeys(SCALED, 1.0) | {
            "r": self.theory.r,
            "a_lens": 1.0 if keys.a_lens is None else keys.a_lens,
            "tau": theory.PLANCK_DEPTH if keys.tau is None else keys.tau,
            "correlation": foregrounds.correlation if foregrounds else 0.0,
        }
        for name, foreground in self.settings.every_foreground.items():
            values = structs.asdict(foreground).items()
            stated |= {f"{name}.{key}": value for key, value in values if isinstance(value, float)}
        scalars, bands = cmb, self.passbands
        if isinstance(keys.spectra, str):
            scalars = theory.built_in(keys.spectra, cmb.shape[1] - 1, keys.tau)[0]
        tables = self.file["sky"].get("foregrounds", {})
        ideal = SkyModel(
            names=tuple(parameters),
            stated=stated,
            fields=self.theory.fields,
            cmb=cmb,
            tensors=self.theory.tensors,
            lensing=scalars[TEB.row(*BB)],
            tables={name: table[()] for name, table in tables.items()},
            passbands=[bands[name] for name in self.theory.fields.channels if name in bands],
        )
        return with_effects(ideal, self.settings)

    @cached_property
    def _single_precision_power(self) -> dict[str, Array] | None:
        """The signal plus white-noise C_l of each channel's T, E and B, with shape (3, l).

        These spectra set the size of the rounding errors in single precision. The value is None in
        double precision, or if the maps depend on a user's maps, on noise files or on any effect.
        """
        settings, sky, fields = self.settings, self.file["sky"], self.theory.fields
        noise_from_files = any(
            noise.matrix or noise.maps or noise.spectrum or noise.covariance
            for noise in settings.noises
        )
        signal_from_files = any(
            foreground.maps for foreground in settings.every_foreground.values()
        )
        is_double = (sky.attrs.get("precision") or settings.run.precision) == "double"
        if (
            is_double
            or noise_from_files
            or settings.sky.maps
            or signal_from_files
            or settings.effects
            or settings.built_in_effects
        ):
            return None
        power = {}
        transfers = sky["transfer"][()].reshape(len(fields.channels), 2, -1)
        spins = [int(field.polarised) for field in TEB]
        for name, noise, transfer in zip(fields.channels, self.white_noise, transfers, strict=True):
            rows = [fields.row(field.of(name), field.of(name)) for field in TEB]
            signal = self.theory.spectra[rows] * transfer[spins] ** 2
            power[name] = signal + noise[:, None]
        return power

    # The estimators.

    @property
    def records(self) -> list[Record]:
        return [self.record(name) for name in self.names]

    def record(self, name: str) -> Record:
        """Return all the results of the estimator `name`. An unknown name raises KeyError."""
        if name not in self.names:
            raise KeyError(f"there is no estimator {name!r}. {nearest(name, self.names)}")
        if name not in self._records:
            self._records[name] = self._read_record(name)
        return self._records[name]

    def _read_record(self, name: str) -> Record:
        group = self.file[hdf.estimator_path(name)]
        record, attributes = parts.record_of_samples(name, group), dict(group.attrs)
        if record.is_external:
            return record
        if self._in_blocks and name in self._in_blocks.shapes:
            record = replace(record, samples=SamplesInBlocks(self._in_blocks, name))
        noise_maps, seconds = attributes.get("noise_maps"), attributes.get("seconds")
        small = "expected_error", "transfer", "transfer_error", "noise_bias", "withheld", "aliasing"
        record = replace(
            record,
            controlled_moments=parts.moments(group.get("controlled", {})),
            held_out=parts.scatter(group.get("held_out")),
            fits=parts.ReadOnUse(self._stored_fits(group), parts.fits),
            noise_map_numbers=None if noise_maps is None else self.index % noise_maps,
            is_null_test="null_test" in attributes,
            is_coupled=not getattr(self.settings.estimators[name], "deconvolve", True),
            theory=self.theory,
            windows=group["windows"],
            cleaning=parts.cleaning(group.get("cleaning")),
            windows_error=group.get("windows_error"),
            effects=tuple(self.settings.built_in_effects),
            shift=parts.whole(group.get("shift")),
            terms=parts.members(group.get("terms", {})),
            weight=group.get("weight"),
            mask=self.file["sky/mask"],
            preview_grid=self.preview_grid,
            chosen=self.chosen(name),
            seconds=None if seconds is None else (float(seconds[0]), float(seconds[1])),
            single_precision_power=self._single_precision_power,
            is_observed=self.command == "estimate",
            marked_near_limit=parts.whole(group.get("near_band_limit")),
            consistency=json.loads(attributes.get("consistency", "[]")),
            **{key: parts.whole(group.get(key)) for key in small},
        )
        if record.kind == "custom" and "has_windows" not in attributes:  # before mcsim 0.3
            windows = record.own_windows(record.spectra[0])
            is_stand_in = np.array_equal(windows, record.bands.binning(windows.shape[1] - 1))
            record = replace(record, has_windows=not is_stand_in)
        return replace(record, sky_fractions=self._sky_fractions(record, attributes))

    def _sky_fractions(self, record: Record, attributes: Mapping[str, Any]) -> dict[Field, float]:
        if not record.is_of_the_sky:
            return {}
        fields, channels = fields_in(named(record.spectra)), self.theory.fields.channels
        if "sky_fractions" in attributes:
            return dict(zip(fields, attributes["sky_fractions"].tolist(), strict=True))
        # Files from before mcsim 0.3 have no sky fractions, so use the observation's mask.
        by_spin = (self.file["sky/mask"][()] > 0).mean(axis=-1).reshape(len(channels), -1)
        return {
            field: float(by_spin[channels.index(field.channel), -1 if field.polarised else 0])
            for field in fields
        }

    def _stored_fits(self, group: h5py.Group) -> dict[FitKind, tuple[str, Any]]:
        """Find an estimator's parameter fits in its HDF5 `group`, in the order of fit.likelihood.

        The fits of the pixel likelihood belong to no estimator. They are included too, unless the
        estimator is a null test.
        """
        by_likelihood = dict(group.get("fits", {}))
        if "null_test" not in group.attrs:
            by_likelihood |= dict(self.file.get("fits", {}))
        if not by_likelihood and "fit" in group:  # the fits of the removed key fit.amplitude
            by_likelihood["gaussian"] = group["fit"]
        order = [*self.file.attrs.get("likelihoods", []), *by_likelihood]
        return {
            FitKind(model, likelihood): (likelihood, stored)
            for likelihood in dict.fromkeys(order)
            for model, stored in parts.members(by_likelihood.get(likelihood, {})).items()
        }

    def chosen(self, name: str) -> dict[str, float]:
        """Return the settings that were chosen automatically for the estimator `name`.

        An example is a hybrid estimator's transition_ell.
        """
        attributes = self.file[hdf.estimator_path(name)]["chosen"].attrs
        return {key: value.item() for key, value in attributes.items()}

    def shape_of(self, name: str) -> tuple[int, ...] | None:
        """Return the shape (spectra, bands) of an estimator's band powers.

        The result is None if the file has no estimator `name`.
        """
        return self.file[hdf.estimator_path(name)]["expected"].shape if name in self.names else None

    def windows(self, name: str) -> BlockMatrix:
        """Return the matrix of band windows, which turns theory C_l into expected band powers.

        Its columns cover the spectra of all pairs of the channels' T, E and B.
        """
        fields, dataset = self.theory.fields, self.file[hdf.estimator_path(name)]["windows"]
        if dataset.shape[2] == len(fields.spectra):
            return BlockMatrix.from_dense(dataset, self._spectra(name), fields.spectra)
        return BlockMatrix.from_dense(dataset, self._spectra(name), NINE).by_all_pairs(fields)

    def hybrid_weights(self, name: str) -> dict[str, BlockMatrix]:
        """Return the weight matrix that a hybrid gives to each estimator it combines, by name."""
        stored = parts.members(self.file[hdf.estimator_path(name)]["combination"])
        return {
            source: BlockMatrix.from_dense(dataset, self._spectra(name), self._spectra(source))
            for source, dataset in stored.items()
        }

    def hybrids(self, names: Iterable[str]) -> Hybrids:
        """Return the weights of those estimators in `names` that are hybrids."""
        paths = {name: f"{hdf.estimator_path(name)}/combination" for name in names}
        return Hybrids(
            {name: self.hybrid_weights(name) for name in paths if paths[name] in self.file}
        )

    def _spectra(self, name: str) -> Any:
        return named(self.file[hdf.estimator_path(name)].attrs["spectra"])

    def has_covariance(self, model: str, first: str, second: str) -> bool:
        return hdf.covariance_path(model, first, second) in self.file

    def covariance(self, model: str, first: str, second: str) -> Array:
        """Return the stored covariance between the band powers of estimators `first` and `second`.

        `model` names the covariance model. The two estimators must be the same, except in files
        from older versions of mcsim.
        """
        return self.file[hdf.covariance_path(model, first, second)][()]

    def warnings_of_estimator(self, name: str) -> list[Notice]:
        """Return the warnings that an estimator gave as it was built."""
        stored = self.file[hdf.estimator_path(name)].get("warnings")
        if stored is None:
            return []
        return parts.notices(
            json.loads(stored[()]), json.loads(stored.attrs.get("notices", "null"))
        )

    def warnings_of_covariance(self, model: str, name: str) -> list[Notice]:
        """Return the warnings about one of an estimator's covariances."""
        attributes = self.file[hdf.covariance_path(model, name, name)].attrs
        if "notices" in attributes:
            return parts.notices([], json.loads(attributes["notices"]))
        texts = migration.warnings_of_covariance(self.provenance["warnings"], model, name)
        return parts.notices(texts, None)
