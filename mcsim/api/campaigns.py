"""The public functions that run a campaign. `mcsim.campaign` does their work."""

from collections.abc import Sequence
from pathlib import Path

from mcsim.api.results import Results
from mcsim.base.arrays import Array
from mcsim.base.names import RESULTS
from mcsim.campaign import estimation, realisation, running
from mcsim.campaign.estimation import MapLike
from mcsim.config.file import CampaignLike, Overrides, PathLike
from mcsim.store.reading import ResultsFile


def run(
    campaign: CampaignLike,
    out: PathLike,
    *,
    realisations: int | None = None,
    overrides: Overrides = None,
    quiet: bool = False,
    until_decided: bool = False,
) -> Results:
    """Simulate, estimate, reduce and compare.

    Run again, it resumes or extends. If estimators have been added, it computes only those. Under
    an MPI launcher every rank must make the same call.

    Parameters
    ----------
    campaign : path or dict
        A campaign file, or a dict of the same shape. A dict takes arrays wherever it takes files.
    out : path
        The output folder.
    realisations : int, optional
        In place of ``run.realisations``.
    overrides : dict, optional
        Other values for some dotted keys, such as ``{"sky.nside": 32}``. None removes a key.
    quiet : bool, default False
        Whether to hide notes and progress. Warnings are always shown.
    until_decided : bool, default False
        Whether to stop short of ``run.realisations`` once every check is decided.

    Returns
    -------
    Results

    Raises
    ------
    InputError
        For bad input, a full disk, or a folder that holds other skies.
    Stopped
        After USR1, TERM or Ctrl-C. What was finished is stored.

    Examples
    --------
    >>> campaign = {"sky": {"nside": 4}, "estimators": {"flat": {"kind": "pcl"}}}
    >>> mcsim.run(campaign, "example.out", realisations=10, quiet=True)["flat"].samples.shape
    (10, 6, 7)
    """
    resolved = running.run(
        campaign,
        out,
        realisations=realisations,
        overrides=overrides,
        quiet=quiet,
        until_decided=until_decided,
    )
    return Results(ResultsFile(Path(out) / RESULTS), resolved)


def run_shard(
    campaign: CampaignLike,
    out: PathLike,
    shard: int,
    shards: int,
    *,
    realisations: int | None = None,
    overrides: Overrides = None,
    quiet: bool = False,
) -> None:
    """Simulate one of several shares of a campaign. Once all are done, `reduce` follows.

    Parameters
    ----------
    campaign, out, realisations, overrides, quiet
        As for `run`. Shards may run at once into one folder.
    shard, shards : int
        This takes the blocks whose number is `shard` modulo `shards`, so it may count from 0 or 1.

    Raises
    ------
    InputError, Stopped
        As for `run`.
    """
    running.run_shard(
        campaign, out, shard, shards, realisations=realisations, overrides=overrides, quiet=quiet
    )


def reduce(out: PathLike, *, quiet: bool = False) -> Results:
    """Make the results from the blocks that are finished. It needs none of the input files.

    Parameters
    ----------
    out : path
        The output folder of a campaign, which may still be running.
    quiet : bool, default False
        Whether to hide notes.

    Returns
    -------
    Results

    Raises
    ------
    InputError
        If the folder holds no finished block.
    """
    running.reduce(out, quiet=quiet)
    return Results(ResultsFile(Path(out) / RESULTS))


def predict(
    campaign: CampaignLike, out: PathLike, *, overrides: Overrides = None, quiet: bool = False
) -> Results:
    """Compute expectations, windows and covariances, with no simulation.

    Parameters
    ----------
    campaign, out, overrides, quiet
        As for `run`, which reuses this work if it is given the same folder.

    Returns
    -------
    Results
        With no samples; but in the folder of a campaign that has begun, with those that it has.

    Raises
    ------
    InputError, Stopped
        As for `run`.
    """
    resolved = running.predict(campaign, out, overrides=overrides, quiet=quiet)
    return Results(ResultsFile(Path(out) / RESULTS), resolved)


def estimate(
    campaign: CampaignLike,
    maps: MapLike | Sequence[MapLike],
    out: PathLike | None,
    *,
    simulations: PathLike | None = None,
    overrides: Overrides = None,
    quiet: bool = False,
) -> Results:
    """Apply a campaign's estimators to an observed map, and test it against the theory.

    Parameters
    ----------
    campaign, overrides, quiet
        As for `run`.
    maps : map, or list of maps by channel and then by split
        A map is a path, a table such as ``{"file": path, "units": "mK"}``, or an array (Stokes,
        pixel) in µK, RING and COSMO. From T alone, or Q and U alone, it gives those spectra. The
        list may be flat or nested, or a dict by the names of the channels. A map that already
        carries the estimators' weight has ``"premasked": True`` in its table. One that was
        synthesised up to sky.lmax has ``"band_limited": True``; of any other, the bands that power
        beyond sky.lmax would spoil are NaN.
    out : path or None
        The folder for the results. With None they are held in memory, and no file is left.
    simulations : path, optional
        The output folder of the same campaign. Its set-up is reused, and the map is ranked among
        its realisations.

    Returns
    -------
    Results
        With one sample, each estimator's ``consistency``, and any ``null_tests``.

    Raises
    ------
    InputError
        If the maps do not fit the campaign, as for an `Estimator`, or if `out` holds simulations.
    """
    return Results(
        *estimation.estimate(
            campaign, maps, out, simulations=simulations, overrides=overrides, quiet=quiet
        )
    )


def simulate(
    campaign: CampaignLike,
    index: int,
    out: PathLike | None = None,
    *,
    overrides: Overrides = None,
    quiet: bool = False,
) -> Array:
    """Draw one realisation of a campaign, as maps.

    Parameters
    ----------
    campaign, overrides, quiet
        As for `run`.
    index : int
        The realisation, from 0.
    out : path, optional
        A FITS file to write it to. Channels and splits get their own, as in
        ``MAP_f093_split0.fits``.

    Returns
    -------
    ndarray, shape ([channel,] split, 3, pixel)
        Unmasked T, Q and U in µK, with NaN where there are no hits. The split axis is always there,
        and that of the channels if there are several. The array and the files state that they are
        ``band_limited``, as those of `Observation.simulate` do.

    Raises
    ------
    InputError
        For bad input.

    Examples
    --------
    >>> mcsim.simulate({"sky": {"nside": 4}, "estimators": {"flat": {"kind": "pcl"}}}, 7).shape
    (1, 3, 192)
    """
    return realisation.simulate(campaign, index, out, overrides=overrides, quiet=quiet)
