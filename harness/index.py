"""A package index on loopback, and small packages to put on it."""

import base64
import functools
import io
import tarfile
import threading
import zipfile
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from packaging.utils import canonicalize_name

# The build backend of a source distribution: it runs `{code}`, and hands over a wheel that it holds.
_BACKEND = """
import shutil

def build_wheel(folder, config_settings=None, metadata_directory=None):
    exec({code!r})
    shutil.copy({wheel!r}, folder)
    return {wheel!r}

build_editable = build_wheel
"""
_PROJECT = '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n'


def _metadata(name, version, requires):
    lines = ["Metadata-Version: 2.1", f"Name: {name}", f"Version: {version}"]
    return "".join(f"{line}\n" for line in [*lines, *(f"Requires-Dist: {one}" for one in requires)])


def wheel(folder, name, version="1.0", requires=(), files=None):
    """Unless it is given `files`, it holds a module of its name, with its `VERSION`."""
    module = name.replace("-", "_")
    info, path = f"{module}-{version}.dist-info", Path(folder, f"{module}-{version}-py3-none-any.whl")
    files = dict(files or {f"{module}.py": f"VERSION = {version!r}\n"})
    files[f"{info}/METADATA"] = _metadata(name, version, requires)
    files[f"{info}/WHEEL"] = "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
    record = "".join(f"{entry},,{len(data)}\n" for entry, data in files.items()) + f"{info}/RECORD,,\n"
    path.parent.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(path, "w") as archive:
        for entry, data in {**files, f"{info}/RECORD": record}.items():
            archive.writestr(entry, data)
    return path


def project(folder, name, code="", **contents):
    """A source tree whose build runs `code`, and needs no other package."""
    built = wheel(folder, name, **contents)
    Path(folder, "backend.py").write_text(_BACKEND.format(code=code, wheel=built.name))
    Path(folder, "pyproject.toml").write_text(_PROJECT)
    return Path(folder)


def sdist(folder, name, code=""):
    stem = f"{name.replace('-', '_')}-1.0"
    source, path = project(Path(folder, "sources", stem), name, code), Path(folder, f"{stem}.tar.gz")
    (source / "PKG-INFO").write_text(_metadata(name, "1.0", ()))
    with tarfile.open(path, "w:gz") as archive:
        archive.add(source, stem)
    return path


class Index:
    """Serves a folder's files, as they are at each request. Use it in a `with` block."""

    def __init__(self, folder, login=None):
        """With a `login`, as `user:password`, it answers no one else."""
        self.folder, self.login = Path(folder), login
        self.folder.mkdir(parents=True, exist_ok=True)
        self.requests = []  # the path of each that was let in
        self.open = threading.Event()  # while it is cleared, requests wait
        self.open.set()
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(_Handler, self))
        self._server.handle_error = lambda *_: None  # an installer may be killed as it downloads
        self.address = f"127.0.0.1:{self._server.server_port}"
        self.url = f"http://{f'{login}@' if login else ''}{self.address}/simple"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.open.set()
        self._server.shutdown()
        self._server.server_close()

    def asked_for(self, name):
        """How often its page was read, which an installer does once an install."""
        return self.requests.count(f"/simple/{name}/")


class _Handler(SimpleHTTPRequestHandler):
    def __init__(self, index, *arguments):
        self._index = index
        super().__init__(*arguments, directory=index.folder)

    def log_message(self, *_):
        pass

    def send_head(self):
        index = self._index
        expected = index.login and f"Basic {base64.b64encode(index.login.encode()).decode()}"
        if expected and self.headers["Authorization"] != expected:
            return self.send_error(401)
        index.requests.append(self.path)
        index.open.wait()
        if not self.path.startswith("/simple/"):
            return super().send_head()
        files = [path.name for path in index.folder.iterdir() if path.is_file()]
        names = [name for name in files if canonicalize_name(name.split("-")[0]) == self.path.split("/")[2]]
        if not names:
            return self.send_error(404)
        page = "".join(f'<a href="/{name}">{name}</a>\n' for name in names).encode()
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.send_header("Content-Length", str(len(page)))
        self.end_headers()
        return io.BytesIO(page)
