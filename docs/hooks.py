"""Typesets GitHub's formulas, $`inline`$ and blocks fenced as math, as MathML, so the site needs no script."""

import html
import re

from latex2mathml.converter import convert

INLINE = re.compile(r"\$<code>([^<]*)</code>\$")
BLOCK = re.compile(r'<pre[^>]*><code class="language-math">([^<]*)</code></pre>')

# The converter leaves these without TeX's spacing, so that "s ln s" runs together and |b| falls apart.
SPACING = {
    r'<mi>ln</mi>(?=<mo stretchy="false">&#x00028;)': '<mo lspace="0.17em" rspace="0">ln</mo>',
    r"<mi>ln</mi>": '<mo lspace="0.17em" rspace="0.17em">ln</mo>',
    r"<mi>(&#x000B1;)</mi>": r"<mo>\1</mo>",
    r"<mo>(&#x0007C;|&#x02016;|&#x0002F;)</mo>": r'<mo stretchy="false" lspace="0" rspace="0">\1</mo>',
    r"(?<=<mo>&#x0003D;</mo>)<mo>(&#x02212;)</mo>": r'<mo form="prefix">\1</mo>',
}


def typeset(match, display="inline"):
    mathml = convert(html.unescape(match[1]), display=display)
    for pattern, spaced in SPACING.items():
        mathml = re.sub(pattern, spaced, mathml)
    return mathml


def on_page_content(content, **_):
    content = BLOCK.sub(lambda match: f"<p>{typeset(match, 'block')}</p>", content)
    return INLINE.sub(typeset, content)
