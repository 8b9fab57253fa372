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
    """Run a campaign: simulate skies, estimate their spectra, and test the covariance models.

    A second call with the same folder resumes or extends the campaign. If estimators have been
    added, only the new estimators are computed. Under an MPI launcher, every MPI rank must make the
    same call.

    Parameters
    ----------
    campaign : path or dict
        A campaign file, or a dict with the same keys. In a dict, an array can replace any input
        file.
    out : path
        The output folder.
    realisations : int, optional
        The number of skies, instead of ``run.realisations``.
    overrides : dict, optional
        Settings that replace the campaign's own, such as ``{"sky.nside": 32}``. A value of None
        removes the setting.
    quiet : bool, default False
        Whether to hide notes and progress. Warnings are always shown.
    until_decided : bool, default False
        Whether to stop as soon as there are enough skies to pass or fail every check in the
        campaign file.

    Returns
    -------
    Results

    Raises
    ------
    InputError
        For bad input, a full disk, or a folder that holds a campaign with different skies.
    Stopped
        After Ctrl-C or the signal USR1 or TERM. The finished work is stored.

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
    """Simulate one shard: the share of a campaign's skies that one independent job handles.

    When all the shards are done, call `reduce` to make the results.

    Parameters
    ----------
    campaign, out, realisations, overrides, quiet
        As for `run`. Several shards may write to one folder at the same time.
    shard, shards : int
        The number of this shard, and the number of shards. The realisations are divided into
        numbered blocks, and this shard simulates the blocks whose number equals `shard` modulo
        `shards`. You can count the shards from 0 or from 1.

    Raises
    ------
    InputError, Stopped
        As for `run`.
    """
    running.run_shard(
        campaign, out, shard, shards, realisations=realisations, overrides=overrides, quiet=quiet
    )


def reduce(out: PathLike, *, quiet: bool = False) -> Results:
    """Make a campaign's results from the realisations that are finished and stored in its folder.

    The campaign's input files are not needed.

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
        If the folder holds no finished block of realisations.
    """
    running.reduce(out, quiet=quiet)
    return Results(ResultsFile(Path(out) / RESULTS))


def predict(
    campaign: CampaignLike, out: PathLike, *, overrides: Overrides = None, quiet: bool = False
) -> Results:
    """Compute a campaign's expected band powers, windows and covariances, with no simulation.

    Parameters
    ----------
    campaign, out, overrides, quiet
        As for `run`. A later `run` with the same folder reuses this work.

    Returns
    -------
    Results
        The predictions. They include no simulated band powers, unless the folder already holds
        simulations.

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
    """Apply a campaign's estimators to an observed map, and test its spectra against the theory.

    Parameters
    ----------
    campaign, overrides, quiet
        As for `run`.
    maps : map, or list of maps by channel and then by split
        A map is a path, a dict such as ``{"file": path, "units": "mK"}``, or an array with shape
        (Stokes, pixel), in µK, RING ordering and the COSMO convention. A map of T alone, or of Q
        and U alone, gives only the spectra of those fields. The list may be flat or nested, or a
        dict by channel name. If a map is already multiplied by the estimators' weight, put
        ``"premasked": True`` in its dict. If a map was synthesised up to sky.lmax, put
        ``"band_limited": True``. Any other map has power beyond sky.lmax. Aliasing of that power
        would bias some bands, so those bands are set to NaN. On CAR, a map is a FITS file, a pixell
        map or an array (Stokes, ny, nx), and one file may hold several splits or channels. With the
        Fourier filter, a map must state ``"filtered"``; if that is false, mcsim applies the filter.
    out : path or None
        The folder for the results. With None, the results stay in memory and no file is left.
    simulations : path, optional
        The output folder of a run of the same campaign. That run's precomputed matrices are reused,
        and the map's chi-squared is compared with the chi-squared of the run's realisations.

    Returns
    -------
    Results
        The map's band powers, their chi-squared tests against the theory (``consistency``), and any
        ``null_tests``.

    Raises
    ------
    InputError
        If the maps do not match the campaign's settings (see `Estimator.__call__`), or if `out`
        holds simulations.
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
        The number of the realisation, counted from 0.
    out : path, optional
        A FITS file for the maps. Each channel and split gets a separate file, such as
        ``MAP_f093_split0.fits``.

    Returns
    -------
    ndarray, shape ([channel,] split, 3, pixel)
        Unmasked T, Q and U in µK, with NaN where there are no hits. The split axis is always there,
        and the channel axis is there if there are several channels. The array and the files are
        marked as ``band_limited`` (no signal beyond sky.lmax), like the maps from
        `Observation.simulate`. On CAR the last axes are (3, ny, nx), in the order of ``sky.car``,
        and the array and the files also say whether they are ``filtered``.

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
