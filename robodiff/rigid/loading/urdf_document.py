"""A URDF's XML, with the place in its file of each element, so that an error can name the line and the part."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, TreeBuilder
from xml.parsers import expat
from xml.sax.saxutils import quoteattr

import numpy as np

from robodiff.rigid.source import decoded


class Document:
    def __init__(self, file: Path) -> None:
        text = decoded(file)
        if re.search(r"<xacro:", re.sub(r"<!--.*?-->", "", text, flags=re.DOTALL)):
            raise ValueError(f"{file} has xacro macros: expand them first, with `xacro FILE > robot.urdf`")
        self._places: dict[Element, tuple[Element | None, int]] = {}
        self._written: list[Element] = []
        # Without namespaces, because Gazebo's tags use prefixes that many files do not declare.
        builder, parser, opened = TreeBuilder(), expat.ParserCreate(), list[Element]()

        def place() -> tuple[Element | None, int]:
            return opened[1] if len(opened) > 1 else None, parser.CurrentLineNumber

        def start(tag: str, attributes: dict[str, str]) -> None:
            opened.append(builder.start(tag, attributes))
            self._places[opened[-1]] = place()

        parser.StartElementHandler, parser.CharacterDataHandler = start, builder.data
        parser.EndElementHandler = lambda tag: (opened.pop(), builder.end(tag))
        try:
            parser.Parse(re.sub(r"\A(\s*)<[?]xml.*?[?]>", r"\1", text).rstrip("\0"), True)
        except expat.ExpatError as error:
            problem = f"{expat.ErrorString(error.code)} ({_described(*place())})"
            raise ValueError(f"{file} is not well-formed XML: {problem}") from None
        self.robot = builder.close()
        if self.robot.tag != "robot":
            advice = ": use from_mjcf" if self.robot.tag == "mujoco" else ""
            raise ValueError(f"{file} must start with <robot>, but starts with <{self.robot.tag}>{advice}")

    def error(self, element: Element, problem: str) -> ValueError:
        return ValueError(f"{problem} ({_described(*self._places[element])})" if element in self._places else problem)

    def number(self, element: Element, attribute: str | None, default: float | None = None) -> float:
        """An attribute, or for None the element's text."""
        text = element.text if attribute is None else element.get(attribute)
        if text is None and default is not None:
            return default
        try:
            if not np.isnan(value := float(text or "")):
                return value
        except ValueError:
            pass
        raise self.error(element, f"the {attribute or 'text'} of <{element.tag}> must be a number, but is {text!r}")

    def text(self) -> str:
        """For MuJoCo, with each element on a line of its own, which `traced` can follow back."""
        self._written = []

        def written(element: Element) -> str:
            self._written.append(element)
            attributes = "".join(f" {name}={quoteattr(' '.join(own.splitlines()))}" for name, own in element.items())
            children = "".join(f"\n{written(child)}" for child in element)
            return f"<{element.tag}{attributes}>{children}</{element.tag}>"

        return written(self.robot)

    def traced(self, message: str) -> str:
        """One of MuJoCo's messages, with the file's own place for its line of `text`."""

        def place(match: re.Match[str]) -> str:
            line = int(match[1])
            element = self._written[line - 1] if 0 < line <= len(self._written) else None
            return _described(*self._places[element]) if element in self._places else match[0]

        return re.sub(r"\bline (\d+)", place, message)


def named(part: Element) -> str:
    """A link, or a joint with the link that it moves."""
    child = part.find("child[@link]")
    return f"{part.tag} {part.get('name', '')!r}" + ("" if child is None else f" of link {child.get('link')!r}")


def _described(part: Element | None, line: int) -> str:
    return f"line {line}" if part is None else f"{named(part)}, line {line}"


def child_of(parent: Element, tag: str) -> Element:
    """The first of that tag, or else a new one."""
    child = parent.find(tag)
    return SubElement(parent, tag) if child is None else child
