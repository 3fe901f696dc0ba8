"""A griffe extension that turns the prose of the public docstrings into Markdown.

Roles become links, x_t and 2^ℓ get their scripts, and no other sign of a formula is read as markup.
"""

import re

import griffe

log = griffe.get_logger("griffe")

SCRIPT = r"\{[^{}]*\}|\([^()]*\)|−?[A-Za-z0-9α-ωℓ¼½]+"
TOKEN = re.compile(
    r":\w+:`(?P<role>[^`]+)`"
    r"|``(?P<code>.+?)``"
    r"|(?<![\w(])\*(?P<title>[^\W\d_][^*`]*)\*(?!\w)"
    # Between two words, an underscore is part of a name.
    rf"|(?<=\S)(?!(?<=[A-Za-z]{{2}})_[A-Za-z]{{2}})_(?P<sub>{SCRIPT})"
    rf"|\^(?P<sup>{SCRIPT})"
    r"|(?P<sign>[*_\[\]<])",
    re.S,
)


def markdown(text, link):
    """`link` gives the Markdown for the target of a role."""

    def replaced(match):
        kind, value = match.lastgroup, match[match.lastgroup]
        if kind in ("sub", "sup"):
            inner = value[1:-1] if value[0] in "{(" else value
            return f"<{kind}>{markdown(inner, link)}</{kind}>"
        if kind == "role":
            return link(value)
        return f"&#{ord(value)};" if kind == "sign" else match[0]

    return TOKEN.sub(replaced, text)


def public(item):
    """`item` and all that the reference shows under it, but for modules."""
    yield item
    if not item.is_function:
        for member in item.members.values():
            if member.public or (item.is_class and member.name != "__init__"):
                yield from public(member)


class ToMarkdown(griffe.Extension):
    def on_package(self, *, pkg, **_):
        inner = (m for m in pkg.members.values() if not m.is_alias and m.is_module)
        modules = [pkg, *(m for m in inner if any(item.public for item in m.members.values()))]
        items = [item for module in modules for item in public(module)]
        self.paths = {item.path for item in items}
        for item in items:
            for section in item.docstring.parsed:
                if section.kind.value == "text":
                    section.value = self.converted(section.value, item)
                elif section.kind.value != "examples":
                    for row in section.value:
                        row.description = self.converted(row.description, item)

    def converted(self, text, item):
        def link(target):
            name = target.removeprefix("~")
            label = name.rpartition(".")[2] if target != name else name
            scopes = [item.path.rsplit(".", up)[0] for up in range(item.path.count(".") + 1)]
            for path in (*(f"{scope}.{name}" for scope in scopes), name):
                if path in self.paths:
                    return f"[`{label}`][{path}]"
            log.info(f"The docstring of {item.path} names {name}, which has no entry to link to.")
            return f"`{label}`"

        return markdown(text, link)
