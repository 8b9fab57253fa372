"""A results file, opened for reading."""

import io
import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tomli_w

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.names import RESULTS
from mcsim.base.version import check_format
from mcsim.base.wording import nearest
from mcsim.inference import verdicts
from mcsim.inference.null_tests import FALSE_ALARM_RATE
from mcsim.io import disk
from mcsim.results import answers, brief, checks, description, display, judging, null_tests, summary
from mcsim.results.answers import Answer
from mcsim.results.estimator import EstimatorResult
from mcsim.results.layout import covariance_path
from mcsim.results.null_tests import NullTests
from mcsim.results.ranking import Ranking
from mcsim.results.sky import read_fields, read_theory
from mcsim.sphere.pairs import by_pair
from mcsim.store import hdf, migration


@dataclass(frozen=True)
class SkyResult:
    """The sky and the instrument of a campaign.

    The maps are in HEALPix RING order, averaged down to nside 128 if the campaign's is higher.
    With several channels, they and `transfer` have a first axis more.

    Attributes
    ----------
    nside : int
        The resolution of the campaign.
    frame : {"galactic", "ecliptic", "equatorial"}
        The coordinate frame of the maps.
    r : float
        The tensor-to-scalar ratio.
    sky_fraction : float
        The fraction of pixels in which the mask is positive.
    theory : ndarray, shape (6, lmax + 1)
        Raw C_l in µK² with no beam, in the order TT, EE, BB, TE, TB, EB. With channels it is
        (pair, 9, lmax + 1): ``theory["f093", "f145"]`` has those six and ET, BT and BE.
    tensors : ndarray, shape (6, lmax + 1)
        The tensor spectra for r = 1.
    transfer : ndarray, shape (2, lmax + 1)
        The beam times the pixel window, for temperature and for polarisation.
    mask, hits : ndarray, shape (npix,)
        The mask, and the relative number of hits. The mask is (2, npix) if T has its own.
    example : ndarray, shape (3, npix)
        T, Q and U in µK of realisation 0, or of the map given to `estimate`.
    channels : tuple of str
        The names of the channels; empty if there are none.
    """

    nside: int
    frame: str
    r: float
    sky_fraction: float
    theory: Array  # (6, lmax + 1), with no beam
    tensors: Array  # (6, lmax + 1), for r = 1
    transfer: Array  # (2, lmax + 1): beam times pixel window, for T and for polarisation
    mask: Array
    hits: Array
    example: Array  # T, Q, U of realisation 0, or of the map given to `estimate`
    channels: tuple[str, ...] = ()


class Results(Mapping[str, EstimatorResult]):
    """A campaign's results, as a mapping from estimator names to `EstimatorResult`.

    Get one from `load`, `run`, `predict` or `estimate`. Arrays are read from the file when they are
    asked for. An unknown name raises KeyError.

    Parameters
    ----------
    path : Path
        The results file, which is kept as the attribute `path`.

    Raises
    ------
    InputError
        If the file is missing or damaged, or has a format that this version cannot read.
    """

    def __init__(self, path: Path, contents: io.BytesIO | None = None) -> None:
        self.path = path
        try:
            self._file = h5py.File(contents, "r") if contents else hdf.reading(path)
            check_format(int(self._file.attrs["format_version"]), path)
            self._names = [hdf.unescape(name) for name in self._file["estimators"]]
        except FileNotFoundError:
            raise InputError(
                f"{path}: there are no results here. Give the output folder of `mcsim run`; for a "
                "run that is unfinished, `mcsim reduce` makes them."
            ) from None
        except (KeyError, OSError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(
                f"{path}: cannot be read as results ({error}). `mcsim reduce` makes them again."
            ) from None

    def __getitem__(self, name: str) -> EstimatorResult:
        if name not in self._names:
            raise KeyError(f"there is no estimator {name!r}. {nearest(name, self._names)}")
        return EstimatorResult(name, self._file, self.path.parent)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return f"<Results of {self.realisations} realisations: {', '.join(self)}>"

    def _repr_html_(self) -> str:
        parts = [display.paragraph(f"{self.extent}.", f"{self.title}.")]
        parts += [display.paragraph(a.text, f"{a.question} {a.headline}.") for a in self.answers]
        parts += [display.paragraph(self.withheld_line)] if self.withheld_line else []
        parts.append(answers.table(self.estimators, self.ranking).html())
        if self.verdicts:
            rows = [[one["verdict"], one["expect"], checks.subject(one)] for one in self.verdicts]
            parts.append(display.Table(["verdict", "expected", "check"], rows).html())
        if self.null_tests:
            parts.append(display.paragraph(f"{self.null_tests.headline}."))
        parts += [display.paragraph(text, "Warning.") for text in self.provenance["warnings"]]
        return "".join(parts)

    @cached_property
    def estimators(self) -> list[EstimatorResult]:
        """Its values, in order. They are kept, with all that has been worked out of them."""
        return list(self.values())

    @property
    def title(self) -> str:
        """The campaign's `title`, or else one that says what it is about."""
        return description.title(self.settings, self.command, self.estimators)

    @property
    def extent(self) -> str:
        """How many skies there are, and of what size, in words."""
        shares = [share for one in self.estimators for share in one.sky_fractions.values()]
        shares = shares or [float(self._file["sky"].attrs["sky_fraction"])]
        return description.extent(self.settings, self.command, self.realisations, shares)

    @property
    def withheld_line(self) -> str:
        """The bands that a real map loses, or that the given map lost, with the cures."""
        return answers.withheld_bands(self.command, self.estimators, self.ranking)

    @cached_property
    def ranking(self) -> Ranking:
        """The estimators of the sky, side by side."""
        return Ranking.of(self.estimators, self.settings)

    @property
    def best(self) -> str | None:
        """The name of the estimator to use, or None if they cannot be ranked."""
        return self.ranking.best.estimator.name if self.ranking.best else None

    @cached_property
    def answers(self) -> list[Answer]:
        """The report's three answers, each with its `question`, `headline` and `text`."""
        verdicts = self.verdicts if self.command == "run" else []
        return answers.answers(self.command, self.estimators, self.ranking, self.settings, verdicts)

    @property
    def command(self) -> str:
        """The command that made the file: "run", "predict" or "estimate"."""
        return str(self._file.attrs["command"])

    @property
    def realisations(self) -> int:
        """The number n of samples. An estimator that was added later has none until it has all."""
        return int(self._file.attrs["realisations"])

    @property
    def index(self) -> Array:
        """The number of the realisation in each row of `samples`, of shape (n,).

        Only an unfinished run has gaps.
        """
        return self._file["index"][()] if "index" in self._file else np.arange(self.realisations)

    @property
    def campaign(self) -> str:
        """The resolved campaign file, as TOML text."""
        return tomli_w.dumps(self.settings)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The resolved campaign file, as nested dicts."""
        return migration.settings_of_results(self._file.attrs)

    @cached_property
    def provenance(self) -> dict[str, Any]:
        """The date and versions of the set-up, and the inputs' checksums, notes and warnings."""
        return json.loads(self._file.attrs["provenance"])

    @cached_property
    def sky(self) -> SkyResult:
        """The campaign's theory spectra, transfer functions, mask and hits, and one example sky."""
        group = self._file["sky"]
        names = "tensors", "transfer", "mask", "hits", "example"
        arrays, facts, fields = (
            {k: group[k][()] for k in names},
            group.attrs,
            read_fields(self._file),
        )
        return SkyResult(
            int(facts["nside"]),
            str(facts["frame"]),
            float(facts["r"]),
            float(facts["sky_fraction"]),
            theory=by_pair(read_theory(self._file), fields),
            channels=fields.channels if fields.are_named else (),
            **arrays,
        )

    @cached_property
    def verdicts(self) -> list[dict[str, Any]]:
        """A dict for each of the campaign's checks, in order, as in verdicts.json.

        It holds the check's own keys, the "verdict" ("agrees", "disagrees" or "undecided"), the
        "deviation" and "uncertainty" of the worst band, and the "quantity", "tested_ell" and
        "realisations" that were judged. An undecided check also has "realisations_needed", or a
        "remark" on why more would not help. One that disagrees against what it expects has
        its "failed_bands" and a "cure". In an unfinished campaign each has "planned".
        """
        planned = {"planned": self.settings["run"]["realisations"]} if self.unfinished else {}
        return [entry | planned for entry in self.verdicts_at(verdicts.RISK)]

    @property
    def unfinished(self) -> bool:
        """Whether any estimator has fewer realisations than the campaign calls for."""
        fewest = min(estimator.realisations for estimator in self.values())
        return self.command == "run" and fewest < self.settings["run"]["realisations"]

    def verdicts_at(self, risk: float) -> list[dict[str, Any]]:
        """Judge the checks with this chance of a wrong verdict, in place of the usual 0.5%."""
        return [
            judging.verdict(check, self[check["estimator"]], self.realisations, risk)
            for check in self.settings["checks"]
        ]

    @property
    def null_tests(self) -> NullTests | None:
        """Those of the maps that were given to `estimate`; None if there are none."""
        stored = self._file.get("null_tests")
        return None if stored is None else NullTests(**json.loads(stored[()]))

    def null_tests_of(
        self, powers: Mapping[str, Any], false_alarm_rate: float | None = None
    ) -> NullTests:
        """Judge the null tests of some maps, by ranking them among this campaign's realisations.

        Parameters
        ----------
        powers : mapping of str to array of shape (S, B)
            The band powers of the maps, by the names of estimators that have a `difference`.
            Other estimators of the campaign are passed over.
        false_alarm_rate : float, optional
            How often clean maps are to fail. By default it is the campaign's, or 0.05.

        Returns
        -------
        NullTests

        Raises
        ------
        InputError
            If none is a null test, or band powers do not fit their estimator.
        """
        keys = self.settings.get("null_tests", {})
        rate = (
            keys.get("false_alarm_rate", FALSE_ALARM_RATE)
            if false_alarm_rate is None
            else false_alarm_rate
        )
        if not 0 < rate <= 0.5:
            raise InputError(f"false_alarm_rate = {rate} must lie above 0, and be at most 0.5.")
        observed = {
            name: null_tests.by_spectrum(self[name], powers[name])
            for name in powers
            if self[name].is_null_test
        }
        if not observed:
            raise InputError("none of these is a null test. Give an estimator a `difference`.")
        ranked = self.command == "run" and all(self[name].realisations for name in observed)
        return null_tests.judged(
            observed, self, self.independent_rows if ranked else np.arange(0), rate
        )

    @property
    def independent_rows(self) -> Array:
        """All the rows of `samples`; or, if they share noise maps, the first of each map."""
        numbers = next((one.noise_map_numbers for one in self.values() if one.realisations), None)
        return (
            np.arange(self.realisations)
            if numbers is None
            else np.unique(numbers, return_index=True)[1]
        )

    def brief(self) -> str:
        """Return the one screen that the commands print."""
        return brief.brief(self)

    def summary(self) -> str:
        """Return the tables that `--verbose` and `check` print, as one string."""
        planned = self.settings["run"]["realisations"]
        tables = summary.summarise(
            self.command, self.realisations, planned, self.estimators, self.verdicts
        )
        return f"{tables}\n\n{self.null_tests}" if self.null_tests else tables

    def cross_covariance(self, first: str, second: str, model: str | None = None) -> Array:
        """Return the covariance between the band powers of two estimators.

        Parameters
        ----------
        first, second : str
            The names of the estimators.
        model : str, optional
            An analytic model that both list. The default is the plain sample covariance.

        Returns
        -------
        ndarray, shape (S, B, S', B')
            The covariance in µK⁴. The first two axes belong to `first`.

        Raises
        ------
        KeyError
            If an estimator is unknown, or one is named twice and lacks the model.
        InputError
            If the model is not stored for the pair, or a measurement has fewer than two
            realisations.
        """
        one, other = self[first], self[second]
        if first == second:
            return one.covariance if model is None else one.predicted[model]
        if model is None:
            return self._measured_cross(one, other)
        forward, backward = (covariance_path(model, *p) for p in [(first, second), (second, first)])
        if forward in self._file:
            return self._file[forward][()]
        if backward in self._file:
            return self._file[backward][()].transpose(2, 3, 0, 1)
        raise InputError(
            f"no {model} covariance between {first!r} and {second!r} is stored. Put an analytic "
            "model in the `models` of both, and run again: the samples are kept."
        )

    def _measured_cross(self, one: EstimatorResult, other: EstimatorResult) -> Array:
        if min(one.realisations, other.realisations) < 2:
            raise InputError("a measured covariance needs two realisations or more. Name a model.")
        means = one.mean, other.mean
        total = np.zeros(means[0].shape + means[1].shape)
        for rows, others in zip(one.chunks(), other.chunks(), strict=True):
            total += np.tensordot(rows - means[0], others - means[1], (0, 0))
        return total / (self.realisations - 1)


def load(out: str | os.PathLike[str]) -> Results:
    """Open the results of a campaign.

    Parameters
    ----------
    out : str or path-like
        The campaign's output folder, or the results file itself.

    Returns
    -------
    Results
        A mapping from estimator names to their results.

    Raises
    ------
    InputError
        If there are no results, or they cannot be read.
    """
    path = Path(out) if Path(out).is_file() else Path(out) / RESULTS
    results = Results(path)
    if "sealed" in results._file.attrs and not disk.is_sound(path):
        cure = "`mcsim reduce`" if results.command == "run" else f"`mcsim {results.command}`"
        raise InputError(
            f"{path}: is damaged or has been edited, as its checksum does not hold. Copy it again, "
            f"or make it anew with {cure}."
        )
    return results
