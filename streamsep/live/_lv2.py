"""The files of the LV2 bundle."""

from .._platform import LIBRARY_SUFFIX

LIBRARY = f"streamsep{LIBRARY_SUFFIX}"
# Hosts such as lv2apply and ffmpeg want a channel for every input, even an optional one. So the
# side chain is a plugin's of its own.
PLUGINS = [(kind, width) for kind in ("separator", "playback") for width in (2, 4, 6, 8)]
PREFIXES = """\
@prefix doap: <http://usefulinc.com/ns/doap#> .
@prefix lv2: <http://lv2plug.in/ns/lv2core#> .
@prefix pprops: <http://lv2plug.in/ns/ext/port-props#> .
@prefix rdf: <http://www.w3.org/1999/02/22-rdf-syntax-ns#> .
@prefix rdfs: <http://www.w3.org/2000/01/rdf-schema#> .
@prefix state: <http://lv2plug.in/ns/ext/state#> .
@prefix urid: <http://lv2plug.in/ns/ext/urid#> .
"""


def _ports(kind: str, width: int) -> list[tuple[str, str, str]]:
    """Each one's symbol, name and other properties, in the order of lv2.c."""

    def control(side: str, most: int, default: int, properties: str, more: str = "") -> str:
        limits = f"lv2:minimum 0 ; lv2:maximum {most} ; lv2:default {default}"
        return f"a lv2:{side}Port, lv2:ControlPort ; {limits} ; lv2:portProperty {properties}{more}"

    def switch(more: str = "") -> str:
        return control("Input", 1, 0, "lv2:toggled", more)

    def choice(zero: str) -> str:
        points = (f'[ rdfs:label "{n or zero}" ; rdf:value {n} ]' for n in range(width + 1))
        listed = f" ; lv2:scalePoint {', '.join(points)}"
        return control("Input", width, 0, "lv2:integer, lv2:enumeration", listed)

    numbers = range(1, width + 1)
    latency = "lv2:reportsLatency, lv2:integer ; lv2:designation lv2:latency"
    optional = "lv2:toggled, lv2:connectionOptional"
    side_chain = (
        "a lv2:InputPort, lv2:AudioPort ; lv2:portProperty lv2:connectionOptional, lv2:isSideChain"
    )
    return [
        *((f"in{n}", f"Microphone {n}", "a lv2:InputPort, lv2:AudioPort") for n in numbers),
        *((f"out{n}", f"Source {n}", "a lv2:OutputPort, lv2:AudioPort") for n in numbers),
        ("sources", "Sources", choice("auto")),
        ("close_microphones", "Close microphones", switch()),
        ("dereverberate", "Dereverberate", switch()),
        ("freeze", "Freeze", switch()),
        ("bypass", "Bypass", switch()),
        ("reset", "Reset", switch(", pprops:trigger")),
        ("freewheel", "Freewheel", switch(", pprops:notOnGUI ; lv2:designation lv2:freeWheeling")),
        ("latency", "Latency", control("Output", 3072, 0, latency)),
        ("talkers", "Talkers", control("Output", width, 0, "lv2:integer")),
        ("alive", "Learner alive", control("Output", 1, 0, "lv2:toggled")),
        ("offline", "Offline", switch()),
        ("solo", "Solo", choice("all")),
        ("enabled", "Enabled", control("Input", 1, 1, optional, " ; lv2:designation lv2:enabled")),
        *((f"playback{n}", f"Playback {n}", side_chain) for n in (1, 2) if kind == "playback"),
    ]


def _description(kind: str, width: int) -> str:
    ports = ", ".join(
        f'[\n        lv2:index {index} ; lv2:symbol "{symbol}" ; lv2:name "{name}" ;\n'
        f"        {properties}\n    ]"
        for index, (symbol, name, properties) in enumerate(_ports(kind, width))
    )
    more = " and playback" * (kind == "playback")
    return (
        f"\n<urn:streamsep:{kind}{width}> a lv2:Plugin, lv2:SpatialPlugin ;\n"
        f'    doap:name "streamsep, {width} microphones{more}" ;\n'
        "    doap:license <https://opensource.org/licenses/MIT> ;\n"
        "    lv2:minorVersion 2 ; lv2:microVersion 2 ;\n"
        "    lv2:optionalFeature urid:map ;\n"
        "    lv2:extensionData state:interface ;\n"
        f"    lv2:port {ports} .\n"
    )


def files(library: bytes, helper: bytes) -> dict[str, bytes]:
    manifest = "".join(
        f"\n<urn:streamsep:{kind}{width}> a lv2:Plugin ;\n"
        f"    lv2:binary <{LIBRARY}> ; rdfs:seeAlso <separators.ttl> .\n"
        for kind, width in PLUGINS
    )
    return {
        LIBRARY: library,
        "helper": helper,
        "separators.ttl": (PREFIXES + "".join(_description(*each) for each in PLUGINS)).encode(),
        "manifest.ttl": (PREFIXES + manifest).encode(),
    }
