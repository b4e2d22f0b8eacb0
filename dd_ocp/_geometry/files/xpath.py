"""The subset of XPath and XPointer that writers of XDMF use.

ElementTree lacks the ``self`` axis, and applies a position before the predicates that precede it.
"""

import re
from xml.etree.ElementTree import Element

_STEP = re.compile(r"""(//?)([\w*]+)((?:\[(?:[^\]'"]|'[^']*'|"[^"]*")*\])*)""")
_PREDICATE = re.compile(r"""\[((?:[^\]'"]|'[^']*'|"[^"]*")*)\]""")
_ATTRIBUTE_TEST = re.compile(r"""@(\w+)\s*=\s*(?:'([^']*)'|"([^"]*)")""")
_TAG_TEST = re.compile(r"self::\w+(?:\s+or\s+self::\w+)*")


def select_elements(root: Element, pointer: str) -> list[Element]:
    """Return the elements that ``pointer`` selects; none if its syntax is not supported.

    Args:
        root: The document's outermost element.
        pointer: An absolute path, ``xpointer(PATH)``, or a child sequence such as
            ``element(/1/1/2)``.
    """
    path = re.sub(r"^xpointer\((.*)\)$", r"\1", pointer.strip(), flags=re.DOTALL).strip()
    if sequence := re.fullmatch(r"element\(((?:/\d+)+)\)", path):
        path = re.sub(r"\d+", r"*[\g<0>]", sequence[1])
    if not path or _STEP.sub("", path):
        return []
    document = Element("document")
    document.append(root)
    selection = [document]
    for separator, tag, predicates in _STEP.findall(path):
        if separator == "//":
            selection = list(dict.fromkeys(e for parent in selection for e in parent.iter()))
        parents, selection = selection, []
        for parent in parents:
            children = [child for child in parent if tag in ("*", child.tag)]
            for predicate in _PREDICATE.findall(predicates):
                children = _apply_predicate(children, predicate.strip())
            selection += children
    return selection


def _apply_predicate(elements: list[Element], predicate: str) -> list[Element]:
    if predicate.isdecimal():
        return elements[int(predicate) - 1 : int(predicate)]
    if test := _ATTRIBUTE_TEST.fullmatch(predicate):
        return [element for element in elements if element.get(test[1]) == (test[2] or test[3])]
    if _TAG_TEST.fullmatch(predicate):
        tags = re.findall(r"self::(\w+)", predicate)
        return [element for element in elements if element.tag in tags]
    return []
