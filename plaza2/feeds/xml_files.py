"""Reading the exchange's XML files: schemas, templates and configurations."""

from xml.etree.ElementTree import Element, ParseError

from defusedxml import ElementTree

from plaza2.errors import InputError
from plaza2.files import read_text

MAX_XML_BYTES = 2 << 20


def read_xml(path: str, what: str) -> Element:
    """The root element, with namespaces taken off all names."""
    try:
        root: Element = ElementTree.fromstring(read_text(path, limit=MAX_XML_BYTES, what=what).lstrip())
    except (ParseError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"The {what} {path} is not usable XML: {error}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
        element.attrib = {key.rpartition("}")[2]: value for key, value in element.attrib.items()}
    return root
