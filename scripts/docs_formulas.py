"""An MkDocs hook that turns TeX into MathML, which browsers draw with no script or download.

latex2mathml passes over much that it does not understand, so this checks its work. Each fault is a
warning, which fails a strict build.
"""

import html
import logging
import re
import unicodedata
from itertools import accumulate, pairwise
from xml.etree import ElementTree

from latex2mathml import commands
from latex2mathml.converter import convert_to_element

log = logging.getLogger("mkdocs.hooks.formulas")

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
CODE = re.compile(r"<(code|pre)\b.*?</\1>", re.S)
PARTS = dict.fromkeys(("mfrac", "mroot", "msub", "msup", "mover", "munder"), 2)
PARTS |= {"msubsup": 3, "munderover": 3}
SCRIPTED = PARTS.keys() - {"mfrac", "mroot"}
TIGHT = {"lspace": "0", "rspace": "0"}
# Standard TeX that the converter lacks or mistakes, and what it understands instead.
SPELLINGS = {
    r"\{aligned\}": "{align*}",
    r"\\arg(?![A-Za-z])": r"\\operatorname{arg}",
    r"\\mathrm\{(\w)\}": r"{\\mathrm \1}",
}
# The letters that Unicode had before its mathematical alphabets are named in another way.
OLDER_NAMES = {"FRAKTUR": "BLACK-LETTER"}


def mathml(tex, display=False):
    """The `<math>` element for `tex`, or a `ValueError` that says what is wrong with it."""
    for pattern, spelling in SPELLINGS.items():
        tex = re.sub(pattern, spelling, tex)
    _check_source(tex)
    try:
        math = convert_to_element(tex, display="block" if display else "inline")
    except Exception as error:  # Its errors have no common base.
        raise ValueError(type(error).__name__) from error
    for node in math.iter():
        node.text = node.text and html.unescape(node.text)
        if node.tag == "mtext" and node.text:
            node.text = re.sub(r"\\([_%&#])", r"\1", node.text)
        _check_node(node)
        _restyle(node)
    for row in list(math.iter()):
        if row.tag in ("mrow", "mtd", "mstyle", "msqrt"):
            _space(row)
        elif row.tag in SCRIPTED:
            for operator in (node for script in row[1:] for node in script.iter("mo")):
                operator.attrib |= TIGHT
    return ElementTree.tostring(math, encoding="unicode", method="html")


def _check_source(tex):
    braces = re.findall(r"[{}]", re.sub(r"\\.", "", tex))
    depths = [0, *accumulate(1 if brace == "{" else -1 for brace in braces)]
    if min(depths) < 0 or depths[-1]:
        raise ValueError("its braces do not match")
    for name in re.findall(r"\\begin\{(.*?)\}", tex):
        if f"\\{name}" not in commands.MATRICES:
            raise ValueError(f"the environment {name} is unknown")
    for name in re.findall(r"\\math[a-z]+", tex):
        if name not in commands.LOCAL_FONTS and name not in commands.CONVERSION_MAP:
            raise ValueError(f"{name} is unknown")


def _check_node(node):
    if node.text and ("\\" in node.text or node.text == "&"):
        raise ValueError(f"{node.text} is unknown, or out of place")
    if len(node) != PARTS.get(node.tag, len(node)):
        raise ValueError("a fraction, root, accent or script lacks a part")


def _restyle(node):
    """Make up for what browsers leave out of MathML, and for symbols taken to be letters."""
    style = node.get("mathvariant", "normal")
    if style != "normal" and node.tag in ("mi", "mn"):
        node.text = "".join(_styled(letter, style.upper()) for letter in node.text)
    elif node.tag == "mi" and node.text in (":", ";", "±", "∓", "~"):
        node.tag, node.text = "mo", node.text.replace("~", "∼")
    elif node.tag == "mi" and re.fullmatch("[Α-Ω]", node.text or ""):
        node.set("mathvariant", "normal")
    elif node.tag == "mo" and node.text in ("/", "|", "‖", "∞", "⊤", "∇", "∂", "."):
        node.attrib |= TIGHT
    elif node.tag == "msup" and node[1].text in ("′", "″"):
        node.tag = "mrow"  # The glyph is already raised.
    elif node.tag == "mover" and node[1].text in ("^", "~", "¯"):
        node.set("accent", "true")
        node[1].text = {"^": "ˆ", "~": "˜"}.get(node[1].text, node[1].text)


def _styled(letter, style):
    plain = re.sub("LATIN |GREEK |LETTER ", "", unicodedata.name(letter))
    style = style.replace("BOLD-", "BOLD ")
    for name in (f"MATHEMATICAL {style} {plain}", f"{OLDER_NAMES.get(style, style)} {plain}"):
        try:
            return unicodedata.lookup(name)
        except KeyError:
            continue
    return letter


def _space(row):
    """As TeX does, set a name such as log apart, and keep a minus sign by what it negates."""

    def base(node):
        return base(node[0]) if node.tag in SCRIPTED else node

    def is_name(node):
        return node.tag in ("mi", "mo") and re.fullmatch("[A-Za-z]{2,}", node.text or "")

    for node in filter(is_name, map(base, row)):
        node.tag = "mi"
    for place, pair in reversed(list(enumerate(pairwise(row), 1))):
        left, right = map(base, pair)
        after = is_name(left) and right.tag != "mo"
        before = is_name(right) and (left.tag != "mo" or left.text in (")", "]", "∇"))
        if pair[0].tag == "mo" and left.text not in (")", "]", "}", "|") and right.text == "−":
            right.set("form", "prefix")
        if after or before:
            row.insert(place, ElementTree.Element("mspace", width="0.17em"))


def on_page_content(content, page, **_):
    def rendered(match):
        tag, tex = match[1], html.unescape(match[2]).strip()
        try:
            return f'<{tag} class="formula">{mathml(tex, display=tag == "div")}</{tag}>'
        except ValueError as error:
            log.warning(f"{page.file.src_uri}: cannot render the formula {tex}: {error}.")
            return match[0]

    for line in re.findall(r".*\$.*", FORMULA.sub("…", CODE.sub("…", content))):
        log.warning(
            f"{page.file.src_uri}: a $ belongs to no formula. Write $x$ with no space inside the "
            f"signs, give $$ a paragraph of its own, and use \\mid for | in a table: {line}"
        )
    for _, heading in re.findall(r"<h(\d)(.*?)</h\1>", content, re.S):
        if FORMULA.search(heading):
            log.warning(f"{page.file.src_uri}: the contents cannot show TeX in a heading.")
    return FORMULA.sub(rendered, content)
