"""The words in which a check and its verdict are reported."""

from collections.abc import Mapping
from typing import Any

from mcsim.inference.coverage import ONE_SIGMA
from mcsim.wording import listing


def quantity_of(check: Mapping[str, Any]) -> str:
    """What a check judges: "bias", "sigma", "correlations", "chi_squared" or "coverage"."""
    return str(check.get("quantity") or ("sigma" if check.get("model") else "bias"))


def as_expected(entry: Mapping[str, Any]) -> bool:
    """Return whether a verdict is the one that the check's `expect` names."""
    return bool(entry["verdict"] == entry["expect"])


def subject(entry: Mapping[str, Any]) -> str:
    """Say in a few words what a check tests: the estimator, spectra, multipoles and tolerance."""
    quantity, span = quantity_of(entry), entry.get("tested_ell") or entry.get("ell")
    if quantity == "coverage":
        return f"{entry['estimator']}: coverage of {interval(entry)}, within {limit(entry)}"
    what = quantity if quantity == "bias" else f"{quantity} against {entry['model']}"
    where = "l {}-{}".format(*span) if span else "all l"
    spectra = listing(entry.get("spectra", ["all spectra"]))
    return f"{entry['estimator']}: {what}, {spectra}, {where}, within {limit(entry)}"


def interval(entry: Mapping[str, Any]) -> str:
    """The interval whose coverage a check judges."""
    kind = {"both": "interval of", "upper": "upper limit on", "lower": "lower limit on"}
    basis = entry["likelihood"] + f", {entry.get('model')}" * (entry["likelihood"] != "pixel")
    level = f"{100 * entry.get('level', ONE_SIGMA):.3g}%"
    return f"the {level} {kind[entry.get('side', 'both')]} {entry['parameter']} ({basis})"


def limit(entry: Mapping[str, Any]) -> str:
    """A check's tolerance, with its unit."""
    tolerance = entry["tolerance"]
    absolute = {"bias": f"{tolerance:g} sigma", "correlations": f"{tolerance:g}"}
    return absolute.get(quantity_of(entry), f"{100 * tolerance:g}%")


def finding(entry: Mapping[str, Any]) -> str:
    """Say what a check found in its worst band, and how many realisations would decide it."""
    parts, quantity = [], quantity_of(entry)
    if entry["deviation"] is not None:
        value, error = entry["deviation"], entry["uncertainty"]
        size = f"{value:+.3f} ± {error:.3f}" + " sigma" * (quantity == "bias")
        if quantity in ("sigma", "chi_squared"):
            size = f"{value:+.1%} ± {error:.1%}"
        places = [
            f"{entry[f'{name}_spectrum']} l = {entry[f'{name}_ell']:g}"
            for name in ("worst", "other")
            if f"{name}_ell" in entry
        ]
        found = f"worst {size} at {' with '.join(places)}" if places else f"mean {size}"
        if quantity == "coverage":
            share, form = entry.get("level", ONE_SIGMA) + value, ".2%" if error < 1e-3 else ".1%"
            found = f"it holds the truth in {share:{form}} ± {error:{form}}"
        parts.append(f"{found}, on {entry['realisations']:,} realisations")
    if "planned" in entry:
        parts.append(f"the campaign is unfinished, as {entry['planned']:,} are planned")
    if "realisations_needed" in entry:
        parts.append(f"about {entry['realisations_needed']:,} realisations would decide")
    return "; ".join([*parts, *([entry["remark"]] if "remark" in entry else [])])
