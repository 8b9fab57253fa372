"""The public `Results` of a campaign, and the functions that open and report them."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from mcsim.api.estimator_result import EstimatorResult
from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.config.definition import Campaign
from mcsim.report import answers, description, screen, summary
from mcsim.report.answers import Answer
from mcsim.store import sweeps
from mcsim.store.reading import ResultsFile
from mcsim.store.sky_result import SkyResult
from mcsim.verdicts import consistency
from mcsim.verdicts.record import Record
from mcsim.verdicts.requests import NullTestSettings


class NullTests(consistency.NullTestSet):
    """The null tests of a set of maps, and one verdict on the whole set.

    Attributes
    ----------
    verdict : {"passes", "fails", "undecided"}
        The set fails if its `probability` is at most the `false_alarm_rate`. The verdict is
        undecided if there are too few simulations to reach so small a probability, or if no test
        has a chi-squared.
    probability : float
        The chance that, for maps with no systematic error, the worst test is at least as bad as the
        worst of these `tests`.
    false_alarm_rate : float
        The fraction of maps with no systematic error that would fail.
    simulations : int
        The number of simulations with which the maps were compared. If it is 0, each test's
        probability comes from a gamma distribution, which allows for bands with few modes. The
        probability of the set is then Bonferroni's bound.
    tests : list of dict
        Each test has the keys "estimator", "spectrum", "model", "freedom", "chi_squared" and
        "probability_to_exceed". The "model" is the covariance model, or None if the test used the
        sigmas measured from the simulations.
    """

    def __str__(self) -> str:
        return "\n".join(summary.null_test_lines(self))

    def _repr_html_(self) -> str:
        return screen.null_tests_html(self)


class Results(Mapping[str, EstimatorResult]):
    """A campaign's results, as a mapping from estimator names to `EstimatorResult`.

    `load`, `run`, `predict`, `reduce`, `estimate` and `judge` return Results. Arrays are read from
    the file when they are asked for. An unknown name raises KeyError.

    Attributes
    ----------
    path : Path
        The results file.
    """

    def __init__(self, stored: ResultsFile, campaign: Campaign | None = None) -> None:
        self._stored, self._campaign, self.path = stored, campaign, stored.path

    def __getitem__(self, name: str) -> EstimatorResult:
        return EstimatorResult(self._stored.record(name), self._stored)

    def __contains__(self, name: object) -> bool:
        return name in self._stored.names

    def __iter__(self) -> Iterator[str]:
        return iter(self._stored.names)

    def __len__(self) -> int:
        return len(self._stored.names)

    def __repr__(self) -> str:
        return f"<Results of {self.realisations} realisations: {', '.join(self)}>"

    def _repr_html_(self) -> str:
        return screen.results_html(self._stored)

    @property
    def title(self) -> str:
        """The campaign's `title`, or else a title that says what the campaign is about."""
        return description.title(self._stored)

    @property
    def withheld_line(self) -> str:
        """Text that names the bands which aliasing would bias in a real map, with advice.

        mcsim sets those band powers to NaN, and the advice says how to avoid that. For the results
        of `estimate`, the text names the NaN bands of the given map, and is empty if there are
        none.
        """
        return answers.withheld_bands(self._stored)

    @property
    def best(self) -> str | None:
        """The name of the recommended estimator, or None if the estimators cannot be ranked."""
        best = self._stored.ranking.best
        return best.record.name if best else None

    @property
    def answers(self) -> list[Answer]:
        """The report's three main conclusions, each with a `question`, `headline` and `text`.

        They say whether the error bars can be trusted, which estimator to use, and how well the
        main parameter is measured. For an observed map, the second says whether the map fits the
        theory. For `judge`, the last two say which covariance to use and whether there is a bias.
        """
        return answers.answers(self._stored)

    @property
    def command(self) -> str:
        """The command that made the file: "run", "predict", "estimate" or "judge"."""
        return self._stored.command

    @property
    def realisations(self) -> int:
        """The number of finished realisations.

        An estimator that was added to the campaign later has no stored band powers until all of its
        realisations are done.
        """
        return self._stored.realisations

    @property
    def index(self) -> Array:
        """The realisation number of each row of an estimator's simulated band powers.

        The numbers have gaps only if the run is unfinished.
        """
        return self._stored.index

    @property
    def campaign(self) -> str:
        """The campaign file with all defaults filled in, as TOML text."""
        return tomli_w.dumps(self.settings)

    @property
    def settings(self) -> dict[str, Any]:
        """The campaign file with all defaults filled in, as nested dicts.

        The results of `judge` have no campaign file, so they give only their checks.
        """
        return self._stored.settings_table

    @property
    def provenance(self) -> dict[str, Any]:
        """How the results were made: the date, the software versions, and details of the inputs.

        Those details are the input files' checksums, notes on how they were read, and any warnings.
        """
        provenance = self._stored.provenance
        return provenance | {"warnings": list(map(str, provenance["warnings"]))}

    @property
    def sky(self) -> SkyResult:
        """The campaign's theory spectra, beams, mask and hits, and one example sky.

        The results of `judge` have no sky, and raise InputError.
        """
        return self._stored.sky

    @property
    def verdicts(self) -> list[dict[str, Any]]:
        """The outcome of each check in the campaign file, as a list of dicts like verdicts.json.

        Each dict repeats the check's keys from the campaign file. Its "verdict" is "agrees",
        "disagrees" or "undecided". Its "deviation" and "uncertainty" are those of the worst band.
        Its "quantity", "tested_ell" and "realisations" say what was tested. For `judge`, an "axis"
        says what the centres of the bands are, if they are not multipoles.

        An undecided check also has "realisations_needed", or a "remark" on why more realisations
        would not help. A check that disagrees unexpectedly also has "failed_bands", and advice in
        "cure". In an unfinished campaign, every check has "planned", the number of realisations
        asked for. A check of the covariance "full" has "without_term" if that model leaves out some
        of the simulated effects.
        """
        return self._stored.verdicts

    @property
    def unfinished(self) -> bool:
        """Whether any estimator has fewer realisations than the campaign calls for."""
        return self._stored.unfinished

    @property
    def null_tests(self) -> NullTests | None:
        """The null tests of the maps that were given to `estimate`, or None if there are none."""
        tests = self._stored.null_tests
        return NullTests(**vars(tests)) if tests else None

    def null_tests_of(
        self, powers: Mapping[str, Any], false_alarm_rate: float | None = None
    ) -> NullTests:
        """Test whether maps pass their null tests, by comparison with the campaign's simulations.

        Parameters
        ----------
        powers : mapping of str to array of shape (spectrum, band)
            The band powers of the maps, by estimator name. Only the null tests are used, which are
            the estimators that set the key `difference`.
        false_alarm_rate : float, optional
            How often maps with no systematic error may fail. The default is the campaign's rate, or
            else 0.05.

        Returns
        -------
        NullTests

        Raises
        ------
        InputError
            If no named estimator is a null test, or if band powers have the wrong shape.
        """
        stored, rate = self._stored, false_alarm_rate
        if rate is None:
            rate = (stored.settings.null_tests or NullTestSettings()).false_alarm_rate
        if not 0 < rate <= 0.5:
            raise InputError(f"false_alarm_rate must be above 0 and at most 0.5; got {rate}")
        records = {name: stored.record(name) for name in powers if self[name].is_null_test}
        if not records:
            cause, cure = (
                "none of these estimators is a null test",
                "Give an estimator a `difference`",
            )
            raise InputError(cause, cure, kind="no null test")
        observed = {name: consistency.by_spectrum(records[name], powers[name]) for name in records}
        has_skies = self.command == "run" and all(self[name].realisations for name in records)
        rows = stored.independent_rows if has_skies else np.arange(0)
        return NullTests(**vars(consistency.judge_null_tests(observed, records, rows, rate)))

    def brief(self) -> str:
        """Return the short summary that `mcsim run` prints when it ends."""
        return screen.brief(self._stored)

    def summary(self) -> str:
        """Return the full tables of results as one string, as `mcsim run --verbose` prints them."""
        return summary.summarise(self._stored)

    def cross_covariance(self, first: str, second: str, model: str | None = None) -> Array:
        """Return the covariance between the band powers of two estimators.

        The analytic covariance between two estimators is not stored. Each call computes it from the
        campaign's input files and the matrices cached in the output folder. A call takes about as
        long as computing the covariance of one estimator.

        Parameters
        ----------
        first, second : str
            The names of the estimators.
        model : str, optional
            An analytic covariance model that both estimators list in `models`. The default is the
            sample covariance, without control variates.

        Returns
        -------
        ndarray, shape (spectrum, band, spectrum, band)
            The covariance in µK⁴. The first two axes belong to `first`.

        Raises
        ------
        KeyError
            If an estimator is unknown, or if `first` and `second` are the same estimator and it
            lacks the covariance model.
        InputError
            If either estimator lacks the covariance model, or if there are fewer than two
            realisations for a sample covariance. Also if an input file has changed or is missing.
            Input arrays are not stored, so they count as missing in results from `load`.
        """
        records = self._stored.record(first), self._stored.record(second)
        if first == second:
            return self[first].covariance if model is None else self[first].predicted[model]
        if model is None:
            return _sample_covariance_between(*records)
        # Reading results needs none of the code that builds estimators, which is slow to import.
        from mcsim.api.working import working
        from mcsim.campaign.prediction import covariance_between

        with working(self._stored.settings):
            return covariance_between(self._stored, self._campaign, model, first, second)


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
    return Results(ResultsFile.checked(Path(out)))


def write_report(out: str | os.PathLike[str]) -> Path:
    """Write report.html beside a campaign's or a sweep's results, replacing any that is there.

    The page holds its own pictures and style, so it can be copied or sent alone.

    Parameters
    ----------
    out : str or path-like
        The campaign's output folder, or the results file itself.

    Returns
    -------
    Path
        The path of the report.

    Raises
    ------
    InputError
        If the results cannot be read, or the report cannot be written.
    """
    from mcsim.report import page
    from mcsim.report.budget import comparison_in

    if sweeps.is_sweep(Path(out)):
        return comparison_in(Path(out)).write_page(Path(out) / "report.html")
    return page.write_report(load(out)._stored)


def _sample_covariance_between(first: Record, second: Record) -> Array:
    """Return the sample covariance between two estimators' band powers of the same skies.

    The shape is (spectrum of `first`, band of `first`, spectrum of `second`, band of `second`).
    """
    if min(first.realisations, second.realisations) < 2:
        cause = "a measured covariance needs two realisations or more"
        raise InputError(cause, "Name a covariance model", kind="too few skies")
    total = np.zeros(first.mean.shape + second.mean.shape)
    for rows, other_rows in zip(first.chunks(), second.chunks(), strict=True):
        total += np.tensordot(rows - first.mean, other_rows - second.mean, (0, 0))
    return total / (first.realisations - 1)
