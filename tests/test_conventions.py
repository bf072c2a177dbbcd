"""The rules of docs/architecture.md that hold across packages."""

import ast
import importlib
import inspect
import pickle
import re
from pathlib import Path

import jax.numpy as jnp

from robodiff import Pose, bilevel, contact, estimation, qp, trajopt

ROOT = Path(__file__).parents[1]
STATUSES = [package.Status for package in (qp, contact, trajopt, bilevel, estimation)]
PACKAGES = {path.parent.name for path in ROOT.glob("robodiff/*/__init__.py")} - {"native", "_common"}


def test_a_status_has_one_number_everywhere_and_a_message():
    members = [member for kind in STATUSES for member in kind]
    pairs = {(member.name, member.value) for member in members}
    assert len(pairs) == len(dict(pairs)) == len({value for _, value in pairs})
    assert all(kind.SOLVED == 0 for kind in STATUSES)
    assert all(member.message.endswith(".") and pickle.loads(pickle.dumps(member)) is member for member in members)


def test_a_status_is_read_from_a_jax_scalar():
    assert contact.Status(jnp.array(8.0)) is contact.Status.CONTACT_OVERFLOW


def imported_from_packages(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        parts = (node.module or "").split(".") if isinstance(node, ast.ImportFrom) else []
        if len(parts) > 1 and parts[0] == "robodiff" and parts[1] in PACKAGES:
            yield from ((parts[1], alias.name) for alias in node.names)


def test_no_private_name_is_imported_across_packages():
    def offered(package, to_library):
        has_more = to_library and (ROOT / "robodiff" / package / "internal.py").exists()
        more = importlib.import_module(f"robodiff.{package}.internal").__all__ if has_more else []
        return importlib.import_module(f"robodiff.{package}").__all__ + more

    private = [
        (str(path), name)
        for folder in ("robodiff", "demos", "robots")
        for path in (ROOT / folder).rglob("*.py")
        for package, name in imported_from_packages(path)
        if not path.is_relative_to(ROOT / "robodiff" / package) and name not in offered(package, folder == "robodiff")
    ]
    assert not private


def test_no_public_signature_has_the_untyped_array():
    def annotations(node):
        for member in node.body if isinstance(node, ast.ClassDef) else [node]:
            if isinstance(member, ast.AnnAssign) and not member.target.id.startswith("_"):
                yield member.annotation
            elif isinstance(member, ast.FunctionDef) and not re.match("_[a-z]|tree_", member.name):
                yield from (own.annotation for own in ast.walk(member.args) if isinstance(own, ast.arg))
                yield member.returns

    packages = [importlib.import_module(f"robodiff.{name}") for name in PACKAGES - {"cli"}]
    public = [inspect.unwrap(getattr(package, name)) for package in packages for name in package.__all__]
    loose = [
        own.__qualname__
        for own in [Pose, *public]
        if inspect.isclass(own) or inspect.isfunction(own)
        for annotation in annotations(ast.parse(inspect.getsource(own)).body[0])
        if annotation and re.search(r"(?<![.\w])Array\b", ast.unparse(annotation))
    ]
    assert len(public) > 100 and not loose


def test_the_links_in_the_docs_lead_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    broken = []
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        prose = re.sub(r"```.*?```|`.*?`", "", page.read_text("utf-8"), flags=re.DOTALL)
        for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, file, anchor))
    assert not broken
