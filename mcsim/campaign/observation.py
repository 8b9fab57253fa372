"""From the settings of sky, noise and mask to the arrays of a Sky."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mcsim.arrays import Array
from mcsim.config import inputs
from mcsim.config.definition import Campaign, correlated_terms
from mcsim.errors import InputError, about
from mcsim.io.beams import read_beam
from mcsim.io.maps import read_noise_matrix, read_weight_map, rotate_weight_map
from mcsim.io.source import Reading, Source
from mcsim.io.spectra import read_spectra
from mcsim.observation import scan, theory
from mcsim.observation.masks import galactic_mask
from mcsim.observation.model import Sky
from mcsim.observation.noise import Noise, Survey, WhiteNoise
from mcsim.sphere import grid
from mcsim.sphere.frames import Frame
from mcsim.sphere.pixel_window import pixel_window
from mcsim.workshop import Arrays, Workshop

_FAINT_BEAM = 1e-2
_LOST_BEAM = 1e-15  # the square of this is near the smallest number of single precision
_MATRIX_ENTRIES = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])  # of II IQ IU QQ QU UU


@dataclass(frozen=True)
class Observation:
    sky: Sky
    frame: Frame
    r: float  # A_t/A_s in the theory
    tensors: Array  # the spectra of r = 1
    notes: list[str]  # what each file was taken to be
    warnings: list[str]


def observe(campaign: Campaign, workshop: Workshop) -> Observation:
    made = workshop.once("sky", "", lambda: _Maker(campaign).make())
    frame: Frame = made["frame"].item()
    white = WhiteNoise(made["noise"]) if "noise" in made else None
    correlated = {}
    for name, table in correlated_terms(campaign.noise).items():
        assert white is not None
        with about(f"noise.{name}"):
            survey = Survey(
                white, made["hits"], campaign.lmax, campaign.noise.scan, frame, workshop
            )
            correlated[name] = table.build(survey)
    precision = np.dtype(np.float32 if campaign.settings.run.precision == "single" else np.float64)
    noise = Noise(white, correlated, campaign.noise.splits)
    sky = Sky(made["theory"], made["transfer"], made["mask"], made["hits"], noise, precision)
    notes, warnings = made["notes"].tolist(), made["warnings"].tolist()
    return Observation(sky, frame, made["r"].item(), made["tensors"], notes, warnings)


@dataclass
class _Maker:
    campaign: Campaign
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def make(self) -> Arrays:
        settings, nside = self.campaign.settings, self.campaign.settings.sky.nside
        spectra = self._theory() | {"transfer": self._transfer()}
        files = {
            "mask.source": self._read("mask.source", read_weight_map, nside),
            "noise.hits": self._read("noise.hits", read_weight_map, nside),
            "noise.matrix": self._read("noise.matrix", read_noise_matrix, nside),
        }
        # A matrix cannot be rotated, so its frame comes first.
        stated = [files[key] for key in ("noise.matrix", "mask.source", "noise.hits")]
        frame = settings.sky.frame or next((r.frame for r in stated if r and r.frame), "galactic")
        mask, hits, matrix = (self._in_frame(key, r, frame) for key, r in files.items())
        if settings.mask is None:
            mask = np.ones(grid.pixel_count(nside))
        elif mask is None:
            faint = settings.mask.source == "galactic_sources"
            mask = galactic_mask(nside, frame, faint_sources=faint)
        if self.campaign.noise.scan:
            with about("noise.scan"):
                hits = scan.scan_hits(self.campaign.noise.scan, nside, frame)
        if matrix is not None:
            matrix, hits = self._checked_matrix(matrix, mask, hits)
        hits = np.ones(len(mask)) if hits is None else hits / hits[hits > 0].mean()
        if unseen := np.count_nonzero(mask[hits == 0]):
            self.notes.append(f"{unseen} pixels have no hits, and are masked")
        mask = mask * (hits > 0)
        if not mask.any():
            raise InputError(
                "the mask keeps no pixel that has hits. Check the frames of both files."
            )
        root = WhiteNoise.of(matrix).root if matrix is not None else self._white_root(hits, frame)
        texts = {"frame": frame, "notes": self.notes, "warnings": self.warnings}
        maps = {"mask": mask, "hits": hits} | ({} if root is None else {"noise": root})
        return spectra | maps | {key: np.array(text, str) for key, text in texts.items()}

    def _read(
        self, key: str, reader: Callable[[Source, int], Reading], size: int
    ) -> Reading | None:
        source = inputs.sources(self.campaign).get(key)
        if source is None:
            return None
        with about(key):
            reading = reader(source, size)
        self.notes.append(f"{key}: {source.file}: {reading.description}")
        self.warnings.extend(reading.warnings)
        return reading

    def _theory(self) -> Arrays:
        sky, lmax = self.campaign.settings.sky, self.campaign.lmax
        if reading := self._read("sky.spectra", read_spectra, lmax):
            shown = min(lmax, theory.HIGHEST_ELL)
            tensors = np.pad(
                theory.tensor_spectra("planck2018", shown), [(0, 0), (0, lmax - shown)]
            )
            return {"theory": reading.values, "tensors": tensors, "r": np.array(0.0)}
        name = str(sky.spectra)
        with about("sky.spectra"):
            r = theory.r_from_tt10(name, sky.r_tt10) if sky.r_tt10 else sky.r or 0.0
            scalars, tensors = theory.scalar_spectra(name, lmax), theory.tensor_spectra(name, lmax)
        return {"theory": scalars + r * tensors, "tensors": tensors, "r": np.array(r)}

    def _transfer(self) -> Array:
        sky, lmax = self.campaign.settings.sky, self.campaign.lmax
        reading = self._read("sky.beam", read_beam, lmax)
        gaussian = theory.gaussian_beam(sky.beam_fwhm_arcmin or 0, lmax)
        transfer = reading.values if reading else np.array([gaussian, gaussian])
        if sky.pixel_window:
            transfer = transfer * pixel_window(sky.nside, lmax)
        weakest = np.abs(transfer[:, 2:]).min(axis=0)
        if weakest.min() < _FAINT_BEAM:
            faint = 2 + np.argmax(weakest < _FAINT_BEAM)
            cause = (
                f"the beam falls below {_FAINT_BEAM} at l = {faint}, and to {weakest.min():.1e} "
                "by sky.lmax"
            )
            if weakest.min() < _LOST_BEAM:
                raise InputError(
                    f"{cause}, where nothing is left of the sky. Set sky.lmax = {max(faint, 2)}."
                )
            self.warnings.append(
                f"{cause}: deconvolving it magnifies noise and leakage; lower lmax"
            )
        return transfer

    def _in_frame(self, key: str, reading: Reading | None, frame: Frame) -> Array | None:
        if reading is None:
            return None
        if reading.frame is None:
            self.notes.append(f"{key}: states no frame, and is taken to be {frame}")
        if reading.frame is None or reading.frame == frame:
            return reading.values
        if reading.values.ndim > 1:
            raise InputError(
                f'{key} is in the {reading.frame} frame. Set sky.frame = "{reading.frame}".'
            )
        self.notes.append(f"{key}: rotated from the {reading.frame} to the {frame} frame")
        return rotate_weight_map(reading.values, reading.frame, frame)

    def _checked_matrix(
        self, entries: Array, mask: Array, hits: Array | None
    ) -> tuple[Array, Array]:
        """The pixel matrix, and the hits (those given, or else 1 / II); zero where unseen."""
        seen = np.isfinite(entries).all(axis=0) & (True if hits is None else hits > 0)
        entries = np.where(seen, entries, 0)
        ii, iq, iu, qq, qu, uu = entries
        determinant = ii * (qq * uu - qu**2) - iq * (iq * uu - qu * iu) + iu * (iq * qu - qq * iu)
        sound = (ii > 0) & (ii * qq > iq**2) & (determinant > 1e-10 * ii * qq * uu) & (uu > 0)
        if count := np.count_nonzero(seen & ~sound & (mask > 0)) or (not sound.any() and len(mask)):
            raise InputError(
                f"noise.matrix is not safely positive definite in {count} pixels that the mask "
                "keeps. Mask them, and check that the columns are II, IQ, IU, QQ, QU, UU."
            )
        hits = (
            np.divide(1, ii, out=np.zeros(len(ii)), where=sound) if hits is None else hits * sound
        )
        return (entries * sound)[_MATRIX_ENTRIES], hits

    def _white_root(self, hits: Array, frame: Frame) -> Array | None:
        noise = self.campaign.noise
        sigma = np.array([noise.sigma_t_uk or 0, noise.sigma_p_uk or 0, noise.sigma_p_uk or 0])
        if not sigma.any():
            if self.campaign.settings.noise:
                self.warnings.append(
                    "[noise] sets no level, so the models assume no noise; add sigma_t_uk"
                )
            return None
        per_hit = np.divide(1, hits, out=np.zeros(len(hits)), where=hits > 0)
        if noise.scan is None or noise.detector_angles_deg is None:
            return sigma[:, None] * np.sqrt(per_hit)
        crossings = scan.scan_crossings(noise.scan, grid.nside_of(len(hits)), frame)
        with about("noise.detector_angles_deg"):
            shape = scan.noise_shape(crossings, noise.detector_angles_deg)
        # The levels are those that four evenly turned detectors would give.
        levels = sigma / np.sqrt([1, 2, 2])
        return levels[:, None, None] * WhiteNoise.of((shape * per_hit)[_MATRIX_ENTRIES]).root
