"""The paper's claims against what was measured, as a Markdown table.

Run as ``python analysis/paper/claims.py FOLDER``; `make paper` does. It goes to FOLDER/claims.md.
The campaigns' own checks come first. The others are ratios of errors, with no Monte-Carlo verdict.
"""

import sys
from pathlib import Path

import numpy as np
from figures import bands_of_fifty, load_runs, to_dl


def between(result, values, low, high):
    return values[..., (low <= result.ell) & (result.ell <= high)]


def span(values, form=".2f"):
    return f"{np.min(values):{form}} to {np.max(values):{form}}"


def where_within(result, entry):
    """The longest range of l in which no measured ratio lies outside the check's tolerance."""
    rows = [result.spectra.index(name) for name in entry.get("spectra", result.spectra)]
    inside = (
        np.abs(result.sigma_ratio(entry["model"])[0][rows] - 1).max(axis=0) <= entry["tolerance"]
    )
    ranges = np.flatnonzero(np.diff(np.r_[0, inside, 0])).reshape(-1, 2)
    if not len(ranges):
        return ""
    start, stop = ranges[np.argmax(np.diff(ranges))]
    return f"; within the limit for ℓ {result.ell_min[start]} to {result.ell_max[stop - 1]}"


def checked(runs):
    for run in runs.values():
        for entry in run.verdicts:
            value, error = entry["deviation"], entry["uncertainty"]
            size = (
                f"{value:+.1%} ± {error:.1%}"
                if "model" in entry
                else f"{value:+.3f} ± {error:.3f} σ"
            )
            limit = f"{entry['tolerance']:.0%}" if "model" in entry else f"{entry['tolerance']} σ"
            measured = (
                f"{size} (limit {limit}), {entry['worst_spectrum']} at ℓ = {entry['worst_ell']:g}"
            )
            if entry["verdict"] != entry["expect"] and "model" in entry:
                measured += where_within(run[entry["estimator"]], entry)
            holds = None if entry["verdict"] == "undecided" else entry["verdict"] == entry["expect"]
            yield entry["claim"], measured, holds


def at_low_ell(run):
    pcl, qml = run["pcl"], run["qml"]
    leak, rest = (
        between(r, r.mean[1] * to_dl(r.ell), 2, 10)
        for r in (run["pcl_coupled"], run["qml_coupled"])
    )
    yield (
        "Fig. 6: E leaks into PCL's B at 0.01 to 0.02 µK² in D_ℓ.",
        f"at most {leak.max():.5f} µK² for ℓ ≤ 10",
        0.01 <= leak.max() <= 0.02,
    )
    yield (
        "Fig. 6: QML's B stays below about 1e-4 µK².",
        f"at most {rest.max():.0e} µK²",
        rest.max() < 1e-4,
    )

    def largest_correlation(result, name):
        return np.abs(result.correlation(name, name)[:9, :9] - np.eye(9)).max()

    strongest = max(largest_correlation(pcl, name) for name in pcl.spectra)
    yield "Fig. 7: PCL is strongly correlated at low ℓ.", f"up to {strongest:.2f}", strongest > 0.3
    ratio = between(qml, qml.sigma()[0] / run["full_sky"].sigma("exact")[0], 2, 10)
    largest = largest_correlation(qml, "EE")
    yield (
        "Fig. 7: QML's EE is diagonal, and at full-sky cosmic variance, for ℓ ≤ 10.",
        f"correlations up to {largest:.3f}; σ over cosmic variance {span(ratio, '.3f')}",
        largest < 0.05 and ratio.max() < 1.05,
    )


def with_noise(run):
    result = run["apodised"]
    pairs = [("TE", "TE"), ("EE", "EE"), ("BB", "BB"), ("EE", "BB")]
    gaps = [result.correlation(*pair) - result.correlation(*pair, "scalar") for pair in pairs]
    gap = np.abs(np.array(gaps)[:, 19:, 19:]).max()
    yield (
        "Fig. 9: the covariance matrices agree above ℓ = 20.",
        f"correlations differ by at most {gap:.3f} (limit 0.05)",
        gap < 0.05,
    )
    share = between(result, result.noise_bias[2] / result.expected[2], 21, 128)
    yield (
        "Fig. 8: BB is noise dominated there.",
        f"noise is over {share.min():.0f} times the signal",
        share.min() > 1,
    )


def planck_like(run):
    flat, hybrid, qml, model = run["flat"], run["hybrid"], run["qml"], "narrow_kernel"
    noisier = run["weighted"].noise_bias > run.sky.theory[1:3, 2:]
    for name, noisy, stated in zip(("EE", "BB"), noisier, (750, 50), strict=True):
        start = flat.ell[~noisy].max(initial=1) + 1
        yield (
            f"Fig. 10: noise dominates {name} above ℓ = {stated}.",
            f"above ℓ = {start:.0f}",
            abs(start / stated - 1) < 0.2,
        )
    ratio = run["weighted"].sigma(model) / flat.sigma(model)
    high, low = ratio[1, -len(flat.ell) // 5 :], between(flat, ratio[0], 20, 100)
    yield (
        "Fig. 10: ε = 0.2 gives 10 to 20% smaller errors at high ℓ.",
        f"BB {span(1 - high, '.1%')} smaller over the top fifth of ℓ",
        0.1 <= 1 - high.mean() <= 0.2,
    )
    yield (
        "Fig. 10: and much larger ones at low ℓ.",
        f"EE {span(low)} times for ℓ 20 to 100",
        low.min() > 1.1,
    )

    ratios = between(hybrid, hybrid.sigma_ratio(model)[0], 20, np.inf).mean(axis=1)
    binning = bands_of_fifty(hybrid)[0]
    measured, predicted = (
        np.diag(binning @ hybrid.block("BB", "BB", m) @ binning.T) for m in (None, model)
    )
    yield (
        "Past the paper: the hybrid's errors are right on average.",
        f"σ(MC)/σ(predicted) over ℓ ≥ 20: EE {ratios[0]:.4f}, BB {ratios[1]:.4f}; BB in bands of "
        f"50: {span(np.sqrt(measured / predicted))} (± {(2 * hybrid.realisations) ** -0.5:.3f})",
        np.abs(ratios - 1).max() < 0.02,
    )

    errors = qml.sigma() / flat.sigma()[:, : len(qml.ell)]
    for claim, low, high, holds in [
        ("QML has smaller errors than PCL at low ℓ", 2, 10, lambda r: r.max() < 1),
        ("they agree for ℓ 15 to 25", 15, 25, lambda r: np.abs(r - 1).max() < 0.1),
        ("above that QML is worse", 26, 40, lambda r: r.min() > 1),
    ]:
        part = between(qml, errors, low, high)
        measured = f"σ(QML)/σ(PCL) for ℓ {low} to {high}: EE {span(part[0])}, BB {span(part[1])}"
        yield f"Fig. 11: {claim}.", measured, holds(part)


def table(runs):
    others = [*at_low_ell(runs["low_ell"]), *with_noise(runs["noisy"])]
    others += planck_like(runs["planck_like"])
    if runs["planck_like"].sky.nside < 512:  # the quick setting is too small to judge these by
        others = [(claim, measured, None) for claim, measured, _ in others]
    rows = [*checked(runs), *others]
    rows.sort(key=lambda row: int("".join(filter(str.isdigit, row[0][:8])) or 99))
    words = {True: "holds", False: "**does not hold**", None: "undecided"}
    lines = [f"| {claim} | {measured} | {words[holds]} |" for claim, measured, holds in rows]
    return "\n".join(["| claim | measured | verdict |", "| --- | --- | --- |", *lines, ""])


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    text = table(load_runs(folder))
    (folder / "claims.md").write_text(text, encoding="utf-8")
    print(text)
