"""The public `Estimator`."""

from typing import Any

import numpy as np

from mcsim.api import given_maps
from mcsim.api.given_maps import GivenMaps
from mcsim.api.observation import Observation
from mcsim.api.working import warn, working
from mcsim.arrays import Array
from mcsim.config.resolution import require_model
from mcsim.covariance import CORRECTED, MOST_TRUSTED_FIRST
from mcsim.errors import InputError
from mcsim.estimators import base
from mcsim.fingerprint import fingerprint
from mcsim.inference.likelihood import is_positive_definite
from mcsim.io.objects import is_array
from mcsim.results.labelled import BandPowers, Covariance, Windows
from mcsim.sphere.labels import stokes_of
from mcsim.sphere.matrix import BlockMatrix
from mcsim.wording import counted


class Estimator:
    """An estimator of band powers, set up once and then applied to any number of maps.

    `pcl`, `qml`, `hybrid` and `build` make one. It has S spectra in B bands, in µK².

    Attributes
    ----------
    observation : Observation
        What it was built for.
    kind : str
        Such as "pcl".
    spectra : tuple of str
        The names of its spectra.
    ell, ell_min, ell_max : ndarray, shape (B,)
        The centres and the inclusive edges of its bands.
    flat_in : {"Cl", "Dl"}
        Whether a band power is a mean of C_l or of l (l + 1) C_l / 2 pi.
    expected : BandPowers, shape (S, B)
        Its mean for the observation's theory. Compare with this, and not with binned theory.
    windows : Windows, shape (S, B, 6, lmax + 1)
        Its mean per unit of any theory.
    noise_bias : BandPowers or None
        What a pcl or qml estimator subtracts.
    weight : ndarray of shape (pixel,), or None
        A pcl estimator's map of weights.
    chosen : dict
        What it chose for itself, such as a hybrid's ``transition_ell``.
    """

    def __init__(self, observation: Observation, built: base.Estimator) -> None:
        self.observation, self._built = observation, built
        layout, bands = built.layout, built.layout.bands
        self.kind, self.spectra, self.flat_in = built.spec.config.kind, layout.names, bands.flat_in
        self.ell, self.ell_min, self.ell_max = bands.centres, bands.ell_min, bands.ell_max
        self.expected = self._labelled(built.expected)
        self.windows = Windows(built.windows, bands)
        bias = built.noise_bias
        self.noise_bias = None if bias is None else self._labelled(bias.copy())
        self.weight, self.chosen = (
            built.weight,
            {k: np.array(v).item() for k, v in built.chosen.items()},
        )
        # The maps that each spectrum is made from: "T", "QU" or "TQU".
        self._needs = [stokes_of(built.fields_read(one)) for one in layout.spectra]

    def __repr__(self) -> str:
        span = f"{counted(len(self.ell), 'band')} over l {self.ell_min[0]}-{self.ell_max[-1]}"
        return f"<{self.kind} estimator of {' '.join(self.spectra)} in {span}>"

    def __call__(self, maps: Any) -> BandPowers:
        """Estimate the band powers of a map, or of each in a stack.

        Parameters
        ----------
        maps : array of shape (..., [split,] Stokes, pixel)
            HEALPix RING maps in µK, with the COSMO sign of U and without the mask applied. The
            split axis is there only if the observation has splits. The Stokes axis holds T, Q, U;
            or Q, U; or T. A single T map may be 1-D. Masked pixels are never read, and a masked
            array or an astropy unit is honoured. A path may stand for one map, and a list of
            paths for a stack or for the splits.

        Returns
        -------
        BandPowers, shape (..., S, B)
            From T alone, or from Q and U alone, it holds only the spectra that those give.

        Raises
        ------
        InputError
            If the maps do not fit the observation, or are unseen in a pixel that the mask keeps.

        Examples
        --------
        >>> observation = mcsim.Observation(nside=8, mask="galactic")
        >>> powers = mcsim.pcl(observation, bands=5)(observation.simulate(range(20)))
        >>> powers.shape, powers["BB"].shape, powers.ell
        ((20, 6, 3), (20, 3), array([ 4.,  9., 14.]))
        """
        model = self.observation._experiment.model
        several = isinstance(maps, list | tuple) and maps and not is_array(maps)
        several = several and not isinstance(maps[0], list | tuple | int | float)
        given = [GivenMaps.read(one) for one in (maps if several else [maps])]
        warn(text for one in given for text in one.warnings)
        rows = self._rows_from(given)
        needed = "".join(dict.fromkeys("".join(self._needs[row] for row in rows)))
        values = [one.on_grid(model.kept, self.observation.frame, needed) for one in given]
        stack, leading = self._by_realisation(np.array(values) if several else values[0])
        with working():
            measured = [
                self._built.measure(batch)[..., batch.wanted]
                for batch in given_maps.batches(stack, model)
            ]
        powers = np.moveaxis(np.concatenate(measured, axis=2)[rows], 2, 0)
        spectra = tuple(self.spectra[row] for row in rows)
        return BandPowers(
            powers.reshape(*leading, *powers.shape[1:]), spectra, self._built.layout.bands
        )

    def covariance(self, model: str | None = None, other: "Estimator | None" = None) -> Covariance:
        """The covariance of its band powers under a model, for the observation's theory and noise.

        Parameters
        ----------
        model : {"scalar", "narrow_kernel", "exact"} or a name in ``covariances``, optional
            By default the most trusted of its ``models``, which is "narrow_kernel" for a plain
            pcl estimator and "exact" for pure B and qml. The cost of "exact" grows as lmax^5,
            unless the estimator has ``probes``. Results are kept, so a second call is quick.
        other : Estimator, optional
            Another estimator of the same observation, for the covariance between the two. Where
            an approximate model does not apply to one of them, that covariance is exact.

        Returns
        -------
        Covariance, shape (S, B, S', B')
            A model that cannot hold here, or that is not positive definite, gives a warning.

        Raises
        ------
        InputError
            If the model does not apply, or if the other estimator has another observation.

        Examples
        --------
        >>> observation = mcsim.Observation(nside=8, mask="galactic")
        >>> covariance = mcsim.pcl(observation, bands=5).covariance("exact")
        >>> covariance.shape, covariance["EE", "BB"].shape, covariance.matrix.shape
        ((6, 3, 6, 3), (3, 3), (18, 18))
        """
        matrix, doubts = self._covariance(model, other or self)
        warn(doubts)
        return Covariance(matrix, self._built.layout.bands)

    def sigma(self, model: str | None = None) -> BandPowers:
        """The error bars of its band powers, which are the root of the diagonal of `covariance`.

        Parameters
        ----------
        model : str, optional
            As for `covariance`.

        Returns
        -------
        BandPowers, shape (S, B)
            They are NaN where an approximate model's variance is negative.
        """
        matrix, doubts = self._covariance(model, self)
        warn(doubts)
        variance = matrix.main_diagonal()
        return self._labelled(np.sqrt(np.where(variance >= 0, variance, np.nan)))

    def _covariance(self, model: str | None, other: "Estimator") -> tuple[BlockMatrix, list[str]]:
        require_same_observation([self, other])
        spec, theirs = self._built.spec, other._built.spec
        supplied = list(spec.config.covariances) if other is self else []
        analytic = spec.allowed_models and theirs.allowed_models
        allowed = [
            *dict.fromkeys(spec.allowed_models + theirs.allowed_models if analytic else ()),
            *supplied,
        ]
        if model == CORRECTED:
            raise InputError("the corrected model is made from simulations. Use it in a campaign.")
        if model is None:
            listed = [*(spec.config.models or ()), *spec.config.default_models()]
            ranked = [one for one in (*MOST_TRUSTED_FIRST, *listed) if one in listed]
            model = next((one for one in ranked if one in allowed), MOST_TRUSTED_FIRST[0])
        require_model(model, allowed)
        with working():
            found = self.observation._experiment.covariance(model, self._built, other._built)
            doubts = [found.warning] if found.warning else []
            if other is self and not is_positive_definite(found.matrix):
                doubts.append(
                    f"the {model} covariance is not positive definite, and is left as it is"
                )
        return found.matrix, doubts

    def _labelled(self, values: Array) -> BandPowers:
        return BandPowers(values, self.spectra, self._built.layout.bands)

    def _rows_from(self, given: list[GivenMaps]) -> list[int]:
        """The spectra that these maps can give."""
        held = set.intersection(*(set(one.stokes) for one in given))
        rows = [row for row, needs in enumerate(self._needs) if set(needs) <= held]
        if not rows:
            spectra = ["TT"] if "T" in held else ["EE", "BB", "EB"]
            raise InputError(
                f"the maps hold {', '.join(given[0].stokes)} alone, and no spectrum of this "
                f"estimator is made from that alone. Build one with spectra={spectra}."
            )
        return rows

    def _by_realisation(self, values: Array) -> tuple[Array, tuple[int, ...]]:
        """The maps as (realisation, split, Stokes, pixel), and the shape of their stack."""
        splits, leading = self.observation.splits, values.shape[:-2]
        if splits > 1 and leading[-1:] != (splits,):
            raise InputError(
                f"the observation has {splits} splits, so the maps need the axes (..., split, "
                f"Stokes, pixel) with {splits} along the split axis. For T alone, the Stokes axis "
                "has length 1."
            )
        return values.reshape(-1, splits, *values.shape[-2:]), leading[: -1 if splits > 1 else None]


def require_same_observation(estimators: list[Any]) -> None:
    """Raises InputError unless these are estimators, and all of one observation."""
    for one in estimators:
        if not isinstance(one, Estimator):
            raise InputError(f"{repr(one)[:60]} is no estimator. Give what pcl or qml returned.")
    if len({fingerprint(one.observation._experiment.model) for one in estimators}) > 1:
        raise InputError(
            "the estimators were built for different observations. Build them all from one."
        )
