"""Puts the LV2 plugins where audio applications look for them."""

import importlib.util
from pathlib import Path

from .._atomic import write_atomically
from .._core.link import packed_command
from .._errors import FileError, StreamsepError
from .._platform import LIBRARY_SUFFIX, helper_command

NAME, LIBRARY = "streamsep.lv2", f"streamsep{LIBRARY_SUFFIX}"
FILES = (LIBRARY, "helper", "separators.ttl", "manifest.ttl")
WIDTHS = (2, 4, 6, 8)
PREFIXES = """\
@prefix doap: <http://usefulinc.com/ns/doap#> .
@prefix lv2: <http://lv2plug.in/ns/lv2core#> .
@prefix pprops: <http://lv2plug.in/ns/ext/port-props#> .
@prefix rdf: <http://www.w3.org/1999/02/22-rdf-syntax-ns#> .
@prefix rdfs: <http://www.w3.org/2000/01/rdf-schema#> .
@prefix state: <http://lv2plug.in/ns/ext/state#> .
@prefix urid: <http://lv2plug.in/ns/ext/urid#> .
"""


def _ports(width: int) -> list[tuple[str, str, str]]:
    """Each one's symbol, name and other properties, in the order of plugin.c."""

    def control(side: str, most: int, default: int, properties: str, more: str = "") -> str:
        limits = f"lv2:minimum 0 ; lv2:maximum {most} ; lv2:default {default}"
        return f"a lv2:{side}Port, lv2:ControlPort ; {limits} ; lv2:portProperty {properties}{more}"

    def switch(more: str = "") -> str:
        return control("Input", 1, 0, "lv2:toggled", more)

    counts = (f'[ rdfs:label "{n or "auto"}" ; rdf:value {n} ]' for n in range(width + 1))
    choices, numbers = f" ; lv2:scalePoint {', '.join(counts)}", range(1, width + 1)
    latency = "lv2:reportsLatency, lv2:integer ; lv2:designation lv2:latency"
    return [
        *((f"in{n}", f"Microphone {n}", "a lv2:InputPort, lv2:AudioPort") for n in numbers),
        *((f"out{n}", f"Source {n}", "a lv2:OutputPort, lv2:AudioPort") for n in numbers),
        (
            "sources",
            "Sources",
            control("Input", width, width, "lv2:integer, lv2:enumeration", choices),
        ),
        ("close_microphones", "Close microphones", switch()),
        ("dereverberate", "Dereverberate", switch()),
        ("freeze", "Freeze", switch()),
        ("bypass", "Bypass", switch()),
        ("reset", "Reset", switch(", pprops:trigger")),
        ("freewheel", "Freewheel", switch(", pprops:notOnGUI ; lv2:designation lv2:freeWheeling")),
        ("latency", "Latency", control("Output", 3072, 0, latency)),
        ("talkers", "Talkers", control("Output", width, 0, "lv2:integer")),
        ("alive", "Learner alive", control("Output", 1, 0, "lv2:toggled")),
    ]


def _description(width: int) -> str:
    ports = ", ".join(
        f'[\n        lv2:index {index} ; lv2:symbol "{symbol}" ; lv2:name "{name}" ;\n'
        f"        {properties}\n    ]"
        for index, (symbol, name, properties) in enumerate(_ports(width))
    )
    return (
        f"\n<urn:streamsep:separator{width}> a lv2:Plugin, lv2:SpatialPlugin ;\n"
        f'    doap:name "streamsep, {width} microphones" ;\n'
        "    doap:license <https://opensource.org/licenses/MIT> ;\n"
        "    lv2:optionalFeature urid:map ;\n"
        "    lv2:extensionData state:interface ;\n"
        f"    lv2:port {ports} .\n"
    )


def install(folder: Path) -> Path:
    """Each file is replaced whole, so a host that has the plugin loaded is not disturbed."""
    if not (spec := importlib.util.find_spec("_streamsep_lv2")) or not spec.origin:
        raise StreamsepError("the plugin is not built; install streamsep again with pip")
    manifest = "".join(
        f"\n<urn:streamsep:separator{width}> a lv2:Plugin ;\n"
        f"    lv2:binary <{LIBRARY}> ; rdfs:seeAlso <separators.ttl> .\n"
        for width in WIDTHS
    )
    texts = ("".join(map(_description, WIDTHS)), manifest)
    contents = [Path(spec.origin).read_bytes(), packed_command(helper_command())]
    contents += [(PREFIXES + text).encode() for text in texts]
    (folder / NAME).mkdir(parents=True, exist_ok=True)
    for name, content in zip(FILES, contents, strict=True):
        write_atomically(folder / NAME / name, content)
    return folder / NAME


def uninstall(folder: Path) -> Path:
    """Presets and whatever else was put there stay."""
    if not (bundle := folder / NAME).is_dir():
        raise FileError(
            f"{bundle} does not exist; give the folder that it was installed in, with --dir"
        )
    for name in FILES:
        (bundle / name).unlink(missing_ok=True)
    if not any(bundle.iterdir()):
        bundle.rmdir()
    return bundle
