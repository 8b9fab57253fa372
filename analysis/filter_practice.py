"""The usual correction for a filter, beside mcsim's, on the skies of jobs/pipelines/m_cut.toml.

The usual way undoes the mask alone, and divides each band by one transfer factor, which comes from
skies of E alone or of B alone. Its covariance is that of unfiltered maps, over that factor. The
factors are measured here on so many skies that their own noise does not count.
"""

import tomllib
from pathlib import Path

import numpy as np

import mcsim

JOB = Path(__file__).parents[1] / "jobs" / "pipelines" / "m_cut.toml"
SKIES, SKIES_OF_THE_FACTORS, TOGETHER = 10_000, 2000, 200


def band_powers(estimator, observation, count: int, seed: int) -> np.ndarray:
    pieces = (range(start, start + TOGETHER) for start in range(0, count, TOGETHER))
    return np.concatenate([estimator(observation.simulate(one, seed=seed)) for one in pieces])


def transfer_factors(unfiltered) -> np.ndarray:
    theory, factors = unfiltered.observation.theory, []
    for row, name in enumerate(unfiltered.spectra):
        alone = {"sky.spectra": {name: theory[1 + row]}, "noise.depth_p_uk_arcmin": 1e-4}
        cheap = alone | {"estimators": {"any": {"kind": "input"}}}
        skies = [
            mcsim.build(JOB, overrides=cheap | one)["any"].observation
            for one in ({}, {"filter": None})
        ]
        kept, whole = (
            band_powers(unfiltered, one, SKIES_OF_THE_FACTORS, 2).mean(axis=0) for one in skies
        )
        factors.append(kept[row] / whole[row])
    return np.array(factors)


def main() -> None:
    (name,) = tomllib.loads(JOB.read_text())["estimators"]
    ours, unfiltered = (mcsim.build(JOB, overrides=one)[name] for one in ({}, {"filter": None}))
    factors = transfer_factors(unfiltered)
    usual = band_powers(unfiltered, ours.observation, SKIES, 1) / factors
    ways = [
        (usual, unfiltered.expected, unfiltered.sigma() / np.sqrt(factors)),
        (band_powers(ours, ours.observation, SKIES, 1), ours.expected, ours.sigma()),
    ]
    print("| band | transfer | usual: bias / sigma | true sigma / stated | mcsim: the same two | |")
    for row, spectrum in enumerate(ours.spectra):
        for band, (low, high) in enumerate(zip(ours.ell_min, ours.ell_max, strict=True)):
            cells = [f"{spectrum} {low}-{high}", f"{ours.transfer[row, band]:.2f}"]
            for samples, expected, sigma in ways:
                own = samples[:, row, band]
                cells.append(f"{(own.mean() - expected[row, band]) / own.std():+.2f}")
                cells.append(f"{own.std() / sigma[row, band]:.2f}")
            print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
