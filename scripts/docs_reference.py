"""A griffe extension that cuts the package down to the names, members and calls that are pinned."""

import ast
import copy
from collections import defaultdict
from pathlib import Path

import griffe

log = griffe.get_logger("griffe")
PINNED = Path(__file__).resolve().parents[1] / "tests" / "fixtures" / "signatures.txt"


class PinnedOnly(griffe.Extension):
    def on_package(self, *, pkg, **_):
        # For each module and class, the signature of each member; "" if that is not called.
        self.pinned = defaultdict(dict)
        for line in PINNED.read_text(encoding="utf-8").splitlines():
            path, bracket, call = line.partition("(")
            owner, _, name = path.rpartition(".")
            self.pinned[owner][name] = bracket + call
        self.paths, calls = {}, {}
        for owner, names in list(self.pinned.items()):
            module = pkg.modules_collection[owner]
            if not module.is_module:
                continue
            for name, member in module.members.items():
                member.public = name in names
            for name, call in names.items():
                item = module[name].final_target if module[name].is_alias else module[name]
                self.paths[item], calls[item] = f"{owner}.{name}", call
        # Each class is read with its bases as they were written, before any is cut.
        cut = {kind: self.cut(kind, calls[kind]) for kind in calls if kind.is_class}
        for kind, (members, sections) in cut.items():
            kind.members, kind.docstring.parsed = members, sections
            # Else griffe would bring back inherited members, and a dataclass's constructor.
            kind.bases, kind.decorators, kind.labels = [], [], set()
        for function in (item for item in calls if item.is_function):
            function.parameters = parameters(calls[function])
            function.docstring.parsed = sections_of(function, function.parameters)

    def cut(self, kind, call):
        """The methods to show, and the sections of the docstring, with every attribute listed."""
        lineage, members = [kind, *kind.mro()], {}
        if call:
            # A class with no constructor has the signature of `object`, but takes no argument.
            bare = call == "(*args, **kwargs)" and "__init__" not in kind.all_members
            found = parameters("()" if bare else call)
            members["__init__"] = griffe.Function("__init__", parameters=found, parent=kind)
        sections = sections_of(kind, members["__init__"].parameters if call else None)
        rows = attributes_of(kind)
        listed = {name for row in rows for name in row.name.split(", ")}
        inherited = defaultdict(list)
        for name, signature in self.pinned[self.paths[kind]].items():
            owners = [base for base in lineage if name in base.members]
            author = next((base for base in owners if base.members[name].docstring), None)
            if not signature:
                if name not in listed:
                    rows.append(griffe.DocstringAttribute(name, description=about(name, lineage)))
            elif self.is_elsewhere(name, signature, kind, author):
                inherited[self.paths[author]].append(name)
            else:
                members[name] = method(owners[0].members[name], signature, kind, author)
        last = [section for section in sections if section.kind.value == "examples"]
        sections = [s for s in sections if s.kind.value not in ("attributes", "examples")]
        sections += [griffe.DocstringSectionAttributes(rows)] * bool(rows) + last
        for base, names in inherited.items():
            links = ", ".join(f":meth:`~{base}.{name}`" for name in names)
            sections.append(griffe.DocstringSectionText(f"As in :class:`~{base}`: {links}."))
        return members, sections

    def is_elsewhere(self, name, signature, kind, author):
        """Whether a link to a public base says it all. The call itself always stands in full."""
        same = self.pinned[self.paths.get(author)].get(name) == signature
        return same and author is not kind and name != "forward"


def method(written, signature, kind, author):
    shown = copy.copy(written)
    shown.parent, shown.aliases = kind, {}
    shown.parameters = parameters(signature)
    source = author and author.members[written.name].docstring
    shown.docstring = griffe.Docstring(source.value if source else "", parent=shown)
    shown.docstring.parsed = sections_of(shown, shown.parameters)
    if written.name == "forward":
        note = "As with any ``nn.Module``, you call the object itself, and not ``forward``."
        shown.docstring.parsed.append(griffe.DocstringSectionText(note))
    return shown


def parameters(call):
    """Those of a pinned call. The source's own have private names for their types and defaults."""
    found, kinds = griffe.Parameters(), griffe.ParameterKind
    for name, _, kind, default in griffe.get_parameters(ast.parse(f"def f{call}: 0").body[0].args):
        starred = kind in (kinds.var_positional, kinds.var_keyword)
        default = None if starred or default is None else ast.unparse(default)
        found.add(griffe.Parameter(name, kind=kind, default=default))
    return found


def parsed(item):
    """The sections of a docstring, in which one entry may describe several names."""
    lines = item.docstring.value.replace("\nExample:\n", "\nExamples:\n").split("\n")
    for index, line in enumerate(lines):
        names, colon, rest = line.partition(":")
        # The parser would take what follows a space for a type.
        if colon and line.startswith("    ") and names[4:].replace(", ", "").isidentifier():
            lines[index] = names.replace(", ", ",") + colon + rest
    text = griffe.Docstring("\n".join(lines), lineno=item.docstring.lineno, parent=item)
    sections = text.parse("google", warn_unknown_params=False, warn_missing_types=False)
    for section in sections:
        if section.kind.value in ("parameters", "attributes"):
            for row in section.value:
                row.name, row.annotation = row.name.replace(",", ", "), None
    return sections


def sections_of(item, arguments):
    sections = parsed(item)
    for section in (s for s in sections if s.kind.value == "parameters"):
        for name in (name for row in section.value for name in row.name.split(", ")):
            if name not in (arguments or ()):
                log.warning(f"The docstring of {item.path} describes {name}, which is no argument.")
    return sections


def attributes_of(kind):
    sections = parsed(kind) if kind.docstring else []
    return [row for s in sections if s.kind.value == "attributes" for row in s.value]


def about(name, lineage):
    """What the nearest class says of a property or a field."""
    for base in lineage:
        if name in base.members and base.members[name].docstring:
            return base.members[name].docstring.value
        for row in attributes_of(base):
            if name in row.name.split(", "):
                return row.description
    return ""
