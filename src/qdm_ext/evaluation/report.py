"""A comparison as one self-contained HTML page. Text from users' files is escaped, and the page runs no script."""

import base64
import html
import io
from collections.abc import Mapping

from qdm_ext import options
from qdm_ext.api.describe import of_methods
from qdm_ext.evaluation.results import Comparison

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 92em; margin: 2em auto; padding: 0 1em; color: #1a1a1a }
p, ul { max-width: 60em } figure { margin: 2em 0 }
table { border-collapse: collapse; font-size: 13px } .wide { overflow-x: auto }
td { white-space: nowrap } .inputs td { white-space: normal } thead th { vertical-align: bottom }
th, td { padding: .3em .45em; border-bottom: 1px solid #ddd; text-align: right }
tbody th, .inputs td { text-align: left } .inputs td { overflow-wrap: anywhere } img { max-width: 100% }
"""
_CAPTIONS = {
    "summary": "Errors against the observations in the held-out years.",
    "trend": "Annual means of the model and of each result, trained on all years.",
    "scores": "All scores.",
    "maps": "The Wasserstein distance at each place.",
}


def _methods(result: Comparison) -> str:
    """Write the methods paragraph and its references."""
    descriptions, references = of_methods(result._records)
    folds = result.fold_scores["fold"].values
    sentences = [
        f"Bias adjustments of {result._curves.attrs['title']} were compared by cross-validation.",
        f"The years were cut into {len(folds)} blocks ({options.listed(folds)}), and each was scored against the "
        "observations after training on the others.",
    ]
    if result.scen:
        sentences.append("The change signal was scored after training on all years.")
    if "p_value" in result._curves:
        sentences.append(
            "Scores were tested against natural variability by permuting whole years, "
            "which are taken to be independent."
        )
    paragraph = " ".join(sentences + descriptions)

    section = f"<p>{html.escape(paragraph)}</p>"
    if references:
        items = "".join(f"<li>{html.escape(reference)}</li>" for reference in references)
        section += f"<h3>References</h3><ul>{items}</ul>"
    return section


def _figure(result: Comparison, kind: str, number: int) -> str:
    """Draw one figure, and embed it with its caption."""
    image = io.BytesIO()
    result.plot(kind).savefig(image, format="png", dpi=110)
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    caption = f"<figcaption><b>Figure {number}.</b> {_CAPTIONS[kind]}</figcaption>"
    return f'<figure><img alt="{kind}" src="{source}">{caption}</figure>'


def report(result: Comparison, inputs: Mapping[str, str]) -> str:
    """Write the page, with the `inputs` listed at its end."""
    kinds = [kind for kind in _CAPTIONS if kind in result._figure_data.kinds]
    figures = "".join(_figure(result, kind, number) for number, kind in enumerate(kinds, 1))
    rows = "".join(f"<tr><th>{html.escape(key)}</th><td>{html.escape(text)}</td></tr>" for key, text in inputs.items())
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Comparison of bias adjustments</title><style>{_STYLE}</style></head><body>
<h1>Comparison of bias adjustments</h1>
<h2>Methods</h2>{_methods(result)}
<h2>Scores</h2><p>Absolute values, averaged over blocks and cells: smaller is better.
<em>raw</em> is the unadjusted model.</p>
<div class="wide">{result._repr_html_()}</div>
<h2>Figures</h2>{figures}
<h2>Inputs</h2><table class="inputs">{rows}</table>
</body></html>
"""
