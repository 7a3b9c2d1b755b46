"""A hook of MkDocs that turns equations into MathML, so that the site loads no script for them."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

_DISPLAYED = re.compile(r'<pre class="math"><code>(.*?)</code></pre>', re.S)
_INLINE = re.compile(r'<span class="arithmatex">\\\((.*?)\\\)</span>', re.S)
_FRAME = '<div style="overflow: auto hidden; padding: 0.4em 0; font-size: 1.1em">{}</div>'


def on_page_content(content: str, **_: Any) -> str:
    def displayed(found: re.Match[str]) -> str:
        return _FRAME.format(convert(html.unescape(found[1]), display="block"))

    content = _DISPLAYED.sub(displayed, content)
    return _INLINE.sub(lambda found: convert(html.unescape(found[1])), content)
