"""Finds, without running it, where bdl's source breaks its layers or uses what is private."""

import ast
from collections import defaultdict
from importlib.util import resolve_name
from pathlib import PurePosixPath

SCOPES = ast.Module, ast.ClassDef, ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda
# Where these functions take an attribute's name.
NAME_ARGUMENT = dict.fromkeys(["getattr", "hasattr", "setattr", "delattr", "__setattr__"], 1)
NAME_ARGUMENT |= dict.fromkeys(["attrgetter", "methodcaller"], 0)


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def package_of(dotted):
    """A module at the top, such as `bdl.plots`, counts as a package of its own."""
    return [*dotted.split("."), "__init__"][1]


def is_self(node):
    if called(node) in ("super", "type"):
        return ast.unparse(node) in ("super()", "type(self)")
    return isinstance(node, ast.Name) and node.id in ("self", "cls")


def called(node):
    """The last name of the function that a call calls, or None."""
    if isinstance(node, ast.Call):
        return getattr(node.func, "attr", None) or getattr(node.func, "id", None)
    return None


def literal(node):
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else ""


def ancestors(node):
    while node := node.parent:
        yield node


def enclosing(node, kinds):
    return next((outer for outer in ancestors(node) if isinstance(outer, kinds)), None)


def only_for_typing(node):
    return any(
        isinstance(outer, ast.If)
        and ast.unparse(outer.test).endswith("TYPE_CHECKING")
        and inner in outer.body
        for inner, outer in zip([node, *ancestors(node)], ancestors(node), strict=False)
    )


def imports(node):
    """Each dotted name that a statement imports, with the name and the meaning that it binds."""
    if isinstance(node, ast.Import):
        for alias in node.names:
            top = alias.name.partition(".")[0]
            yield alias.name, alias.asname or top, alias.name if alias.asname else top
    elif isinstance(node, ast.ImportFrom):
        module = resolve_name("." * node.level + (node.module or ""), node.file.folder)
        for alias in node.names:
            dotted = f"{module}.{alias.name}"
            yield dotted, alias.asname or alias.name, dotted
    elif called(node) in ("import_module", "__import__") and node.args:
        yield resolve_name(literal(node.args[0]), node.file.folder), None, None


def accesses(node):
    """The object, if it is known, and the name of each attribute that an expression touches."""
    if isinstance(node, ast.Attribute):
        yield node.value, node.attr
    elif (index := NAME_ARGUMENT.get(called(node))) is not None and index < len(node.args):
        for name in literal(node.args[index]).split("."):
            yield node.args[0] if index else None, name
    elif isinstance(node, ast.Subscript):
        if called(node.value) == "vars" and node.value.args:
            yield node.value.args[0], literal(node.slice)
        elif isinstance(node.value, ast.Attribute) and node.value.attr == "__dict__":
            yield node.value.value, literal(node.slice)


def binding(node):
    """The scope in which a node defines a name, the name, and what tells of its type; or None."""
    if isinstance(node, ast.arg):
        return enclosing(node, SCOPES), node.arg, node.annotation
    if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
        return enclosing(node, SCOPES), node.name, getattr(node, "returns", None)
    if called(node) in ("setattr", "__setattr__") and node.args[1:] and is_self(node.args[0]):
        return enclosing(node, ast.ClassDef), literal(node.args[1]), node.args[-1]
    if not isinstance(getattr(node, "ctx", None), ast.Store):
        return None
    outer = enclosing(node, (ast.stmt, ast.comprehension, ast.NamedExpr))
    fields = (getattr(outer, field, None) for field in ("annotation", "value", "iter"))
    source = next(filter(None, fields), None)
    if isinstance(node.parent, ast.Tuple) and isinstance(source, ast.Tuple):
        source = dict(zip(node.parent.elts, source.elts, strict=False)).get(node)
    if isinstance(node, ast.Name):
        return enclosing(node, SCOPES), node.id, source
    if isinstance(node, ast.Attribute) and is_self(node.value):
        return enclosing(node, ast.ClassDef), node.attr, source
    return None


class File:
    def __init__(self, path, text):
        parts = PurePosixPath(path).with_suffix("").parts
        self.path, self.package, self.folder = path, parts[1], ".".join(parts[:-1])
        self.module = ".".join(parts).removesuffix(".__init__")
        tree = ast.parse(text)
        tree.parent, self.nodes = None, list(ast.walk(tree))
        for node in self.nodes:
            node.file = self
            for child in ast.iter_child_nodes(node):
                child.parent = node
        self.classes = {n.name: n for n in self.nodes if isinstance(n, ast.ClassDef)}
        self.imported = {name: meaning for n in self.nodes for _, name, meaning in imports(n)}

    def dotted(self, node):
        """What a name, or a chain of attributes from one, stands for; "" if it is a variable."""
        if isinstance(node, ast.Attribute):
            return (start := self.dotted(node.value)) and f"{start}.{node.attr}"
        name = node.id if isinstance(node, ast.Name) else literal(node)
        return f"{self.module}.{name}" if name in self.classes else self.imported.get(name, "")


class Source:
    """`texts` maps paths such as `bdl/vi/_fit.py` to code. `layers` starts with the lowest.

    `shared` names the packages that lie below every layer, as the private modules at the top do.
    """

    def __init__(self, texts, layers, shared=()):
        self.files = {file.module: file for file in map(File, texts, texts.values())}
        self.rank = {package: rank for rank, layer in enumerate(layers) for package in layer}
        self.rank["__init__"] = len(layers)  # it exports every package
        at_the_top = (file.package for file in self.files.values() if file.folder == "bdl")
        self.shared = set(filter(is_private, at_the_top)) | set(shared)
        self.defined = defaultdict(list)  # by scope and name
        self.members = defaultdict(lambda: defaultdict(list))  # of classes, by name and package
        for file in self.files.values():
            for scope, name, source in filter(None, map(binding, file.nodes)):
                self.defined[scope, name].append(source)
                if isinstance(scope, ast.ClassDef):
                    self.members[name][file.package].append(source)

    def violations(self):
        found = set()
        for file in self.files.values():
            if file.package not in self.rank.keys() | self.shared:
                found.add((file.path, 1, f"{file.package} is in no layer"))
            for node in file.nodes:
                found |= {(file.path, node.lineno, fault) for fault in self.faults(node)}
        return [f"{path}:{line}: {fault}" for path, line, fault in sorted(found)]

    def faults(self, node):
        for dotted, _, _ in imports(node):
            yield from self.reference_faults(node, dotted)
        for receiver, name in accesses(node):
            if dotted := node.file.dotted(receiver):
                yield from self.reference_faults(node, f"{dotted}.{name}")
            if is_private(name) and (owners := self.foreign_owners(node, receiver, name)):
                yield f"uses {name}, which is private to {' or '.join(sorted(owners))}"
        scope, name, _ = binding(node) or (None, "", None)
        if is_private(name) and isinstance(enclosing(node, SCOPES), ast.ClassDef):
            for owner in self.inherited_from(scope, name) - {node.file.package}:
                yield f"overrides {name}, which is private to {owner}"

    def reference_faults(self, node, dotted):
        own, package = node.file.package, package_of(dotted)
        if dotted.partition(".")[0] != "bdl" or package == own:
            return
        if private := next(filter(is_private, dotted.split(".")[2:]), None):
            yield f"uses {private}, which is private to {package}"
        if f"bdl.{package}" not in self.files:  # a class that the top exports, such as bdl.Target
            package = package_of(self.original(dotted))
        if package not in self.rank or package == "__init__":
            return
        if own in self.shared:
            yield f"imports {package}, but lies below every package"
        elif self.rank[package] > self.rank.get(own, 0) and not only_for_typing(node):
            yield f"imports {package}, which is in a higher layer"

    def original(self, dotted):
        """The name under which something was defined, before others exported it."""
        module, _, name = dotted.rpartition(".")
        meaning = self.files[module].imported.get(name) if module in self.files else None
        return dotted if meaning in (None, dotted) else self.original(meaning)

    def class_named(self, node):
        module, _, name = self.original(node.file.dotted(node)).rpartition(".")
        return self.files[module].classes.get(name) if module in self.files else None

    def inherited_from(self, kind, name):
        """The packages that define `name` in the class or in one of its ancestors."""
        owners = {kind.file.package} if (kind, name) in self.defined else set()
        for base in kind.bases:
            parent = self.class_named(base.value if isinstance(base, ast.Subscript) else base)
            if parent not in (None, kind):
                owners |= self.inherited_from(parent, name)
        return owners

    def foreign_owners(self, node, receiver, name):
        """The other packages to which this attribute may belong."""
        own, owners = node.file.package, set(self.members[name])
        if node.file.dotted(receiver).partition(".")[0] not in ("", "bdl"):
            return set()  # another library's
        if own not in owners or receiver is None:
            return owners - {own}
        # Both may define the name, so the object must be known to have it from this package.
        kinds = self.classes_of(receiver, frozenset())
        sources = set().union(*(self.inherited_from(kind, name) for kind in kinds))
        return (sources or (set() if is_self(receiver) else owners)) - {own}

    def classes_of(self, node, seen):
        """bdl's classes in the annotations and constructors to which a value can be traced."""
        if node is None or node in seen:
            return set()
        if is_self(node) or getattr(node, "id", None) == "Self":
            return {enclosing(node, ast.ClassDef)} - {None}
        if kind := self.class_named(node):
            return {kind}
        if isinstance(node, ast.Name):
            known = (self.defined.get((scope, node.id)) for scope in ancestors(node))
            sources = next(filter(None, known), [])
        elif isinstance(node, ast.Attribute):
            sources = self.members[node.attr].get(node.file.package, [node.value])
        elif isinstance(node, ast.Call) and (kinds := self.classes_of(node.func, seen | {node})):
            return kinds
        else:
            sources = [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
        return set().union(*(self.classes_of(source, seen | {node}) for source in sources))
