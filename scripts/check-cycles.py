#!/usr/bin/env python3
"""Prints the import cycles among the files of each crate and example, and exits 1 if there are any.

A file depends on the files that define the items it imports or names by a path. Re-exports are
followed to the definition. `mod x;` and `pub use` lines and `#[cfg(test)]` modules do not count.
"""

import re
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
COMMENT_OR_LITERAL = re.compile(
    r"""//[^\n]*|/\*.*?\*/|\br(#*)".*?"\1|(?<!path = )"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])'"""
    r"""|(?P<keep>"[^"]*")""",
    re.S,
)
TEST_MODULE = re.compile(r"#\[cfg\(test\)\]\s*(?:pub\S*\s+)?mod \w+\s*[;{]")
MOD = re.compile(r'(?:#\[path = "(.*)"\]\s*(?:#\[[^\]]*\]\s*)*)?(?:pub\S*\s+)?\bmod (\w+);')
USE = re.compile(r"(pub\S*\s+)?\buse ([^;]+);")
PATH = re.compile(r"(?<![\w.])(?<!::)\w+(?:::\w+)*")


def code_of(file):
    """The file's text without comments, literals and test modules."""
    code = COMMENT_OR_LITERAL.sub(lambda match: match["keep"] or " ", file.read_text("utf-8"))
    while test := TEST_MODULE.search(code):
        end, depth = test.end(), test[0].count("{")
        while depth:
            depth += {"{": 1, "}": -1}.get(code[end], 0)
            end += 1
        code = code[: test.start()] + code[end:]
    return code


def imports_of(tree):
    """Yields (name, path) for each leaf of a `use` tree such as `a::{self, b::C as D}`."""
    prefixes, path = [[]], []
    for token, alias in re.findall(r"(\w+|[*{},])(?:\s+as\s+(\w+))?", tree + ","):
        if token == "{":
            prefixes.append(prefixes[-1] + path)
            path = []
        elif token in "},":
            if path:
                full = prefixes[-1] + ([] if path == ["self"] else path)
                yield name or full[-1], full
            path = []
            if token == "}":
                prefixes.pop()
        else:
            path, name = path + [token], alias


class Module:
    """A file at one place in a module tree. With `#[path]`, a file can be at several."""

    def __init__(self, file, parent=None):
        self.file, self.parent = file.resolve(), parent
        self.root = parent.root if parent else self
        code = code_of(file)
        folder = file.parent if not parent or file.stem == "mod" else file.with_suffix("")
        self.children = {}
        for path, name in MOD.findall(code):
            places = [file.parent / path] if path else [folder / f"{name}.rs", folder / name / "mod.rs"]
            self.children[name] = Module(next(filter(Path.exists, places)), self)
        self.imports, self.paths = {}, []
        for public, tree in USE.findall(code):
            for name, path in imports_of(tree):
                if path != [name]:  # `use name;` exports a macro that is defined here.
                    self.imports[name] = path
                if not public:
                    self.paths.append(path)
        for path in PATH.findall(USE.sub("", MOD.sub("", code))):
            if "::" in path or path in self.imports:
                self.paths.append(path.split("::"))

    def resolve(self, path, inside=False):
        """The module that defines the item at `path`. None for a module or another crate's item."""
        if not path:
            return None
        first, *rest = path
        modules = {"crate": self.root, "super": self.parent, "self": self, **self.children}
        if modules.get(first) and (rest or first not in self.imports):
            return modules[first].resolve(rest, inside=True)
        target = self.imports.get(first)
        if target and first != "*" and not (rest and target[0] == first):
            return self.resolve(target + rest)
        return self if inside else None

    def walk(self):
        yield self
        for child in self.children.values():
            yield from child.walk()


def cycles(root):
    """Yields, for each set of files that all reach one another, the edges among them."""
    edges = {}
    for module in Module(root).walk():
        targets = edges.setdefault(module.file, {})
        for path in module.paths:
            target = module.resolve(path)
            if target and target.file != module.file:
                targets.setdefault(target.file, set()).add(path[-1])
    reach = {file: set(targets) for file, targets in edges.items()}
    for via in edges:
        for file in edges:
            if via in reach[file]:
                reach[file] |= reach[via]
    knots = {tuple(sorted(b for b in reach[a] if a in reach[b])) for a in edges}
    for knot in sorted(filter(None, knots)):
        yield [(a, b, edges[a][b]) for a in knot for b in knot if b in edges[a]]


def main():
    patterns = "*/src/lib.rs", "*/src/main.rs", "examples/*/main.rs"
    roots = [root for pattern in patterns for root in sorted(ROOT.glob(pattern))]
    found = [cycle for root in roots for cycle in cycles(root)]
    for cycle in found:
        print("import cycle:")
        for a, b, names in cycle:
            print(f"  {a.relative_to(ROOT)} -> {b.relative_to(ROOT)} ({', '.join(sorted(names))})")
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
