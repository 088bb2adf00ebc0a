"""A graph as GraphML, for networkx, igraph, Gephi and Cytoscape."""

import re
from pathlib import Path
from xml.etree import ElementTree

from netcp_stream.files.atomic import write_atomically
from netcp_stream.graph.file import GraphEdge, GraphFile

_NAMESPACE = "http://graphml.graphdrawing.org/xmlns"
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_EDGE_KEYS = [name for name in GraphEdge.model_fields if name not in ("leader", "follower")]


def write_graphml(path: Path | str, graph: GraphFile) -> None:
    """Nodes are named as the channels, with `x` and `y` in km. Edges keep every field."""
    root = ElementTree.Element("graphml", xmlns=_NAMESPACE)
    for owner, keys in [("node", ["x", "y"]), ("edge", _EDGE_KEYS)]:
        for key in keys:
            declared = {"id": key, "for": owner, "attr.name": key, "attr.type": "double"}
            ElementTree.SubElement(root, "key", declared)
    body = ElementTree.SubElement(root, "graph", edgedefault="directed")
    for name in graph.channels:
        node = ElementTree.SubElement(body, "node", id=_escaped(name))
        _add_data(node, dict(zip("xy", graph.positions.get(name, ()), strict=False)))
    for edge in graph.edges:
        ends = {"source": _escaped(edge.leader), "target": _escaped(edge.follower)}
        values = edge.model_dump(include=set(_EDGE_KEYS), exclude_none=True)
        _add_data(ElementTree.SubElement(body, "edge", ends), values)
    ElementTree.indent(root)
    write_atomically(path, ElementTree.tostring(root, "utf-8", xml_declaration=True) + b"\n")


def _add_data(parent: ElementTree.Element, values: dict[str, float]) -> None:
    for key, value in values.items():
        ElementTree.SubElement(parent, "data", key=key).text = str(value)


def _escaped(name: str) -> str:
    return _NOT_IN_XML.sub(lambda match: ascii(match[0])[1:-1], name)
