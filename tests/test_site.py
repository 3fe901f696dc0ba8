"""The site shows the pinned names, and draws formulas or refuses them. It needs the docs extra."""

import html
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import public
import pytest

pytest.importorskip("mkdocstrings_handlers.python")

import docs_anchors
import docs_docstrings
import docs_formulas
import markdown

ROOT = Path(__file__).resolve().parents[1]


def text(markup):
    return html.unescape(re.sub("<[^>]*>", "", markup))


def shown(page):
    """Each name on a page of the reference, with its signature, or None if it is only a link."""
    entries = re.split(r'<h\d id="([\w.]+)"', page.partition("</article>")[0])[3:]
    for name, entry in zip(entries[::2], entries[1::2], strict=True):
        code = re.search(r'class="doc-signature.*?>(.*?)</div>', entry, re.S)
        yield name, re.search(r"\(.*\)", text(code[1]).split("->")[0], re.S)[0] if code else ""
        for section in re.findall(r"Attributes:</span>.*?</ul>", entry, re.S):
            for row in re.findall("<b>(.*?)</b>", section):
                yield from ((f"{name}.{member}", "") for member in text(row).split(", "))
        for links in re.findall("<p>As in <a .*?</a>: (.*?)</p>", entry):
            yield from ((f"{name}.{text(a)}", None) for a in re.findall("<a .*?</a>", links))


def test_the_reference_shows_the_pinned_names_and_calls_and_no_others(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--quiet", "--site-dir", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    pages = [page.read_text(encoding="utf-8") for page in tmp_path.glob("api/*.html")]
    entries, pinned = [entry for page in pages for entry in shown(page)], public.read()
    assert sorted(name for name, _ in entries) == sorted(pinned)
    for name, call in entries:
        # The second is a class with no constructor of its own.
        if call is not None and (call, pinned[name]) != ("()", "(*args, **kwargs)"):
            assert public.keeps(call, pinned[name]) and public.keeps(pinned[name], call), name


@pytest.mark.parametrize(
    ("docstring", "expected"),
    [
        ("(*batch, T, *event) or ``(N, *a_b)``", "(*batch, T, *event) or <code>(N, *a_b)</code>"),
        ("See *A title*.", "See <em>A title</em>."),
        ("E[x_t | y_{<t}](z)", "E[x<sub>t</sub> | y<sub><t</sub>](z)"),
        ("Var_h(L) / max_step", "Var<sub>h</sub>(L) / max_step"),
        ("2^(−βℓ)·N_ℓ", "2<sup>−βℓ</sup>·N<sub>ℓ</sub>"),
        ("As :class:`~a.B`.", 'As <a href="~a.B">link</a>.'),
    ],
)
def test_docstrings_keep_their_formulas(docstring, expected):
    converted = docs_docstrings.markdown(docstring, lambda target: f"[link]({target})")
    assert html.unescape(markdown.markdown(converted)) == f"<p>{expected}</p>"


def rendered(source):
    options = {"pymdownx.arithmatex": {"generic": True}}
    content = markdown.markdown(source, extensions=[*options, "tables"], extension_configs=options)
    page = SimpleNamespace(file=SimpleNamespace(src_uri="page.md"))
    return docs_formulas.on_page_content(content, page)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("`$HOME` and $y_{<t}$", ">&lt;</mo><mi>t</mi></mrow></msub>"),
        (r"$\mathcal N$", "\N{MATHEMATICAL SCRIPT CAPITAL N}"),
        (r"$\mathbb R$", "\N{DOUBLE-STRUCK CAPITAL R}"),
        (r"$a \sim b$", "<mo>∼</mo>"),
        (r"$\mathrm{d}x$", '<mi mathvariant="normal">d</mi>'),
        (r"$\arg\max f$", "<mi>arg</mi>"),
        (r"$\log p$", "<mi>log</mi><mspace"),
        ("$$\n\\begin{aligned} a &= b \\\\ c &= d \\end{aligned}\n$$", "</mtr><mtr>"),
    ],
)
def test_formulas_become_mathml(source, expected, caplog):
    assert expected in rendered(source)
    assert caplog.messages == []


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (r"$\alhpa$", r"\alhpa is unknown"),
        (r"$\mathcl{N}$", r"\mathcl is unknown"),
        (r"$\begin{alined} a \end{alined}$", "alined is unknown"),
        ("$a & b$", "out of place"),
        ("$x_{t$", "braces"),
        ("$}x{$", "braces"),
        (r"$\frac{a}$", "lacks a part"),
        (r"$\left( a$", "MissingRight"),
        ("$x^$", "MissingSuperScript"),
        ("an open $x", "belongs to no formula"),
        ("text\n$$x$$", "belongs to no formula"),
        ("| a | b |\n|---|---|\n| $p(x | y)$ | c |", "belongs to no formula"),
        ("## On $x$", "in a heading"),
    ],
)
def test_a_bad_formula_gives_the_warning_that_fails_a_strict_build(source, cause, caplog):
    rendered(source)
    assert caplog.records[0].name.startswith("mkdocs.")
    assert caplog.messages[0].startswith("page.md") and cause in caplog.messages[0]


@pytest.mark.parametrize(
    ("heading", "anchor"),
    [
        ("Gradients without a path: score()", "gradients-without-a-path-score"),
        ("SMC²'s stages", "smcs-stages"),
        ("Rao–Blackwellisation", "raoblackwellisation"),
        ("How ψ and Ẑ use max_step", "how-ψ-and-ẑ-use-max_step"),
        ("a / b", "a--b"),
    ],
)
def test_anchors_are_those_of_github(heading, anchor):
    assert docs_anchors.slug(heading) == anchor
