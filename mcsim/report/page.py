"""The report: one HTML file that holds its own pictures and style, and no script."""

import base64
import io
import os
import warnings
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure
from PIL import Image

from mcsim.inference.scatter import FEWEST_TO_COMPARE
from mcsim.io import disk
from mcsim.report import plots
from mcsim.results import checks, summary, tables
from mcsim.results.reader import load
from mcsim.sphere.labels import Fields, names

_DOTS_PER_INCH = 120
_MOST_SHOWN = 9  # channels, and spectra that estimators are compared in


def write_report(out: str | os.PathLike[str]) -> Path:
    """Write report.html beside a campaign's results, replacing any that is there.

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
    results = load(out)
    shown = {
        name: tables.worth_showing(one, one.realisations >= FEWEST_TO_COMPARE)
        for name, one in results.items()
    }
    of_the_sky = {
        one for name, own in shown.items() if not results[name].is_null_test for one in own
    }
    channels = results.sky.channels
    order = names(Fields(channels or ("",)).spectra)
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    text = resources.files("mcsim.report").joinpath("report.html.jinja").read_text("utf-8")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the captions have the true names
        page = environment.from_string(text).render(
            results=results,
            name=results.path.absolute().parent.name,
            fewest_to_compare=FEWEST_TO_COMPARE,
            shown=shown,
            spectra=sorted(of_the_sky, key=order.index)[:_MOST_SHOWN],
            channels=channels[:: -(-len(channels) // _MOST_SHOWN) or 1],
            model_table=tables.model_table,
            as_expected=sum(map(checks.as_expected, results.verdicts)),
            plots=plots,
            checks=checks,
            summary=summary,
            embed=_embed,
            sentence=_sentence,
        )
    path = results.path.with_name("report.html")
    with disk.replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="backslashreplace")
    return path


def _embed(figure: Figure) -> str:
    """A PNG with a palette, which is a third the size."""
    full, small = io.BytesIO(), io.BytesIO()
    figure.savefig(full, format="png", dpi=_DOTS_PER_INCH, pil_kwargs={"compress_level": 0})
    Image.open(full).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(small, "png")
    return "data:image/png;base64," + base64.b64encode(small.getvalue()).decode()


def _sentence(entry: Mapping[str, Any]) -> str:
    """A verdict in plain words."""
    if entry["quantity"] == "coverage":
        found = {
            "agrees": "holds",
            "disagrees": "does not hold",
            "undecided": "may or may not hold",
        }
        return (
            f"For “{entry['estimator']}”, {checks.interval(entry)} {found[entry['verdict']]} the "
            f"truth as often as it says, within {checks.limit(entry)}."
        )
    spectra = ", ".join(entry.get("spectra", ["all spectra"]))
    where = "ℓ = {} to {}".format(*entry["tested_ell"])
    name, model, limit = entry["estimator"], entry.get("model"), checks.limit(entry)
    subject, target = {
        "bias": (f"the mean of “{name}” is", "its expectation"),
        "sigma": (f"the “{model}” error bars of “{name}” are", "the simulated scatter"),
        "correlations": (f"the “{model}” correlations of “{name}” are", "the simulated ones"),
        "chi_squared": (f"the mean χ² of “{name}” under “{model}” is", "its nominal value"),
    }[entry["quantity"]]
    within = f"within {limit.replace(' sigma', 'σ')} of {target}"
    finding = {
        "agrees": f"{subject} {within}",
        "disagrees": f"{subject} not always {within}",
        "undecided": f"these realisations cannot tell whether {subject} {within}",
    }
    return f"For {spectra} at {where}, {finding[entry['verdict']]}."
