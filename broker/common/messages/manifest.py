"""What a submitter's machine is like. It travels as a file in the zip of the submitter's modules."""

from typing import Annotated

from msgspec import Meta, Struct

MANIFEST = ".fog-broker.json"

# These name files on the node, so they must hold no path.
Name = Annotated[str, Meta(pattern=r"\A[a-z0-9][a-z0-9-]{0,150}\Z")]
Version = Annotated[str, Meta(pattern=r"\A[0-9A-Za-z.!+_]{1,80}\Z")]
Module = Annotated[str, Meta(pattern=r"\A\w{1,100}(\.\w{1,100}){0,4}\Z")]


class Package(Struct, omit_defaults=True):
    """An installed distribution."""

    version: Version
    modules: list[Module] = []  # in a namespace package, those below it
    requires: list[str] = []  # without those of its extras
    plugins: str = ""  # its entry points, if it has any but commands
    on_index: bool = True


class Manifest(Struct, omit_defaults=True):
    """A release that sends none also reads only the first five fields of a `StoredFile`."""

    format: int
    packages: dict[Name, Package] = {}
    time_zone: Annotated[str, Meta(pattern=r"\A[ -~]*\Z")] = ""  # as the variable TZ takes it
    encoding: Annotated[str, Meta(pattern=r"\A[\w-]{1,40}\Z")] = "utf-8"  # of text files, by default
