"""A comparison as one self-contained HTML page. Text from users' files is escaped, and the page runs no script."""

import base64
import html
import io
from collections.abc import Mapping

from qdm_ext.evaluation.plots import available
from qdm_ext.evaluation.results import Comparison

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 92em; margin: 2em auto; padding: 0 1em; color: #1a1a1a }
table { border-collapse: collapse; font-size: 13px } .wide { overflow-x: auto }
td { white-space: nowrap } .inputs td { white-space: normal } thead th { vertical-align: bottom }
th, td { padding: .3em .45em; border-bottom: 1px solid #ddd; text-align: right }
tbody th, .inputs td { text-align: left } .inputs td { overflow-wrap: anywhere } img { max-width: 100% }
"""
_CAPTIONS = {
    "summary": "Summary. Curves are from the held-out years, averaged over folds and cells.",
    "scores": "All scores.",
    "maps": "The Wasserstein distance in each cell.",
}


def report(result: Comparison, inputs: Mapping[str, str]) -> str:
    """Write the page, with the `inputs` listed at its end."""
    figures = ""
    for kind in (kind for kind in available(result.scores, result._curves) if kind in _CAPTIONS):
        image = io.BytesIO()
        result.plot(kind).savefig(image, format="png", dpi=110)
        source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
        figures += f'<figure><figcaption>{_CAPTIONS[kind]}</figcaption><img alt="{kind}" src="{source}"></figure>'
    rows = "".join(f"<tr><th>{html.escape(key)}</th><td>{html.escape(text)}</td></tr>" for key, text in inputs.items())
    folds = html.escape(", ".join(result.fold_scores["fold"].values))
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Comparison of bias adjustments</title><style>{_STYLE}</style></head><body>
<h1>Comparison of bias adjustments</h1>
<p>Each block of years ({folds}) is scored after training on the others. The table gives absolute values, averaged
over blocks and cells: smaller is better. <em>raw</em> is the unadjusted model.</p>
<div class="wide">{result._repr_html_()}</div>
<h2>Figures</h2>{figures}
<h2>Inputs</h2><table class="inputs">{rows}</table>
</body></html>
"""
