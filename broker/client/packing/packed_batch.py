"""Turns tasks into the lines and blobs of a batch."""

import base64
import contextlib
import json
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from json.encoder import encode_basestring_ascii as as_json_text
from pathlib import Path
from typing import IO, Any, Protocol

from broker.client.code import imported
from broker.client.code.local_modules import USES_FILES
from broker.client.code.needs import Code, Needs, first_change
from broker.client.code.pitfalls import warn_of_changed_code, warn_of_unsent
from broker.client.packing.cache_keys import CacheKeys, Draws
from broker.client.packing.call_texts import CallTexts
from broker.client.packing.identity import function_identity, function_name
from broker.client.packing.pickles import PIECE, Pickled, Pickles, read_span
from broker.client.packing.rechecks import Rechecks
from broker.client.packing.references import Reference, References
from broker.client.packing.sent_options import OptionPacker, SentOptions
from broker.client.packing.used_modules import NO_MODULES, UsedModules, references_in
from broker.client.task import IntermediateTask, Task
from broker.common.errors import InputError
from broker.common.pickling import INLINE_LIMIT, Stored
from broker.common.pickling.module_state import Change, import_all, with_changes
from broker.common.pickling.reducers import Later
from broker.common.pickling.state import changed_settings, with_settings
from broker.common.task_commands import Command, as_call, run_command
from broker.model.features import features
from broker.model.options import Options
from broker.model.replies import LONGEST_LINE, About


class Call(Protocol):
    """What is needed of a task to pack it."""

    @property
    def function(self) -> Callable[..., Any]: ...
    @property
    def args(self) -> tuple[Any, ...]: ...
    @property
    def kwargs(self) -> Mapping[str, Any]: ...
    @property
    def options(self) -> Options: ...


class PackedBatch:
    """The lines and blobs of a batch. Whatever is large waits in temporary files, not in memory."""

    def __init__(
        self,
        about: About,
        needs: Needs,
        lazy: bool = False,
        tasks: Iterable[Call] = (),
        key: str | None = None,
        folder: Path = Path(),
    ) -> None:
        """If the tasks come from a `lazy` iterable, an object may change between one of them and the next.

        `tasks` are all those that will be added, where any may depend on a later one. With a `key`, each is a
        call of `submit` that waits in a buffer, and so takes its function as it is at that moment. A path
        among their options starts from `folder`.
        """
        self.count = 0
        self.blobs: dict[str, int] = {}  # the size of each that is to be uploaded
        self.modules: set[str] = set()
        self.for_guests: set[str] | None = None  # the modules of the tasks that a guest may run, if any may
        self._limits, self._guests_by_default, self._needs = about["limits"], about.get("guests"), needs
        self._references, self._may_go_to_guest = References(tasks, key), False
        self.taken = self._references.taken
        self._lazy, self._buffered, self.size = lazy, key is not None, 0  # bytes
        self._files = contextlib.ExitStack()
        self.pickles = Pickles(self._limits["payload"], lazy, self._references, self._files)
        self.cache = CacheKeys(needs, self.pickles, self._references)
        self._used = UsedModules(self.pickles, self._references)
        self._rechecks = Rechecks() if lazy and not self._buffered else None  # a buffer looks each time
        self._lines: list[str] = []
        self._line_bytes = 0
        self._line_file: IO[bytes] | None = None
        # Keyed by `id`, and holding each function so that its id cannot be reused. If lazy, by pickle too.
        self._functions: dict[object, tuple[object, int, Pickled]] = {}
        self._function_count = self._intermediate = 0
        self.options = OptionPacker(
            self.pickles, lambda function, name: self._store_function(function, 0, name, frozenset()), folder
        )
        self._texts = CallTexts(self.options.secrets)
        self._cached_options: tuple[int, str, str, object] = (0, "", "", None)
        self._last_options: Options | None = None
        self._last_shared: Options | None = None  # in a buffer, each task may be of another executor
        self._generation, self._code = imported.generation, (-1, -1, (set[Code](), dict[str, Any]()))

    @property
    def is_outdated(self) -> bool:
        """Whether a module has been imported since it was begun, or a secret or a file has changed."""
        imported.records()
        return (
            self._generation != imported.generation
            or any(os.environ.get(name) != value for name, value in self.options.secrets.items())
            or self._needs.may_have_changed()
        )

    def code(self) -> tuple[set[Code], dict[str, Any]]:
        """See `Needs.of`. A buffer's is what it was when its tasks were submitted."""
        if not self._buffered:
            self._follow_code() if self._lazy else self._keep_code()
        return self._code[2]

    def _follow_code(self) -> None:
        """A batch has one zip of modules, so a generator cannot give each task its own."""
        before = self._code[2][0]
        if self._generation != imported.generation or self._needs.may_have_changed():
            self._generation, self._code = imported.generation, (-1, -1, self._code[2])
            self._needs.look_again()
            self.cache.forget_code()
        self._keep_code()
        if changed := first_change(before, self._code[2][0]):
            warn_of_changed_code(changed)

    def _keep_code(self) -> None:
        counts = len(self.modules), -1 if self.for_guests is None else len(self.for_guests)
        if counts != self._code[:2]:
            self._code = (*counts, self._needs.of(self.modules, self.for_guests))

    def close(self) -> None:
        self._files.close()

    def _temporary(self) -> IO[bytes]:
        return self._files.enter_context(tempfile.TemporaryFile())

    def add_function(self, function: Callable[..., Any]) -> str:
        """Store a function as a blob, however small it is, and return its digest."""
        pickled = self._store_function(function, 0, function_identity(function)[0], frozenset())
        if pickled.files:
            raise InputError("a registered function cannot hold a File, a future or a Task")
        assert isinstance(pickled.form, Stored)
        self.modules |= pickled.modules
        self._use([pickled.form.digest])
        return pickled.form.digest

    def add_options(self, options: Options) -> SentOptions:
        """Those of the tasks that are added next."""
        self.pickles.for_cache = bool(options.cache) and not options.data
        self._sent = sent = self.options.pack(options)
        self._may_go_to_guest = (
            bool(sent.given.get("guests", self._guests_by_default)) and not options.secrets
        )
        new = set(sent.blobs) - self.blobs.keys()
        self._use(new)
        self.size += sum(self.blobs.get(digest, 0) for digest in new)
        if sent.initializer:
            self._note_modules(sent.initializer, self._may_go_to_guest)
        return sent

    def add_bytes(self, data: bytes) -> None:
        self._use([self.pickles.add_bytes(data)])

    def _use(self, digests: Iterable[str]) -> None:
        """Of these blobs, the files in other tasks' results are on the broker already."""
        known = self.pickles.blobs
        self.blobs.update((digest, known[digest][1]) for digest in digests if digest in known)

    def _store_function(self, function: Any, small: int, name: str, of_call: frozenset[str]) -> Pickled:
        """With what the script has changed in the modules that it names, or that its call may need."""
        what, settings = f"the function {name}", changed_settings()
        whole = Later(with_settings, settings, function) if settings else function
        pickled = self.pickles.store(whole, small, what, is_function=True)
        imports, changes = self._needs.script_state(pickled.modules | self._of_inputs(pickled) | of_call)
        if (changes := list(filter(self._can_travel, changes))) or imports:
            whole = Later(with_changes, Later(import_all, imports), changes, whole)
            pickled = self.pickles.store(whole, small, what, is_function=True)
            pickled.modules |= set(imports)
        if self.pickles.for_cache:
            pickled.fingerprint = self.pickles.fingerprint(whole, is_function=True)
        return pickled

    def _of_inputs(self, pickled: Pickled) -> frozenset[str]:
        """The modules that may have made the results that it takes, but none that a guest must not see."""
        if not (inputs := references_in(pickled.files)):
            return NO_MODULES
        modules = self._used.behind(inputs)
        if self._may_go_to_guest:
            modules &= set(self.for_guests or ()).union(*(parent.for_guests for parent in pickled.parents))
        return modules

    def _can_travel(self, change: Change) -> bool:
        """One with a private name is taken for a cache or a connection, which a task can make for itself."""
        try:
            self.pickles.check(change, where := f"{change.owner.__name__}.{change.name}")
        except InputError as error:
            if not change.name.startswith("_"):
                warn_of_unsent(where, str(error).partition("pickled: ")[2] or str(error))
            return False
        return True

    def _function(self, function: Any, program: str | None, of_call: frozenset[str]) -> tuple[str, Pickled]:
        """The function's JSON for a task's line. `program` is the name of the command, if the task is one."""
        handle = (program or id(function), of_call, self._sent.key, self.pickles.for_cache)
        known, rechecks = self._functions.get(handle), self._rechecks
        if known and not self._buffered and not (rechecks and rechecks.due):
            return str(known[1]), known[2]
        pickled = self._store_function(function, INLINE_LIMIT, program or function_name(function), of_call)
        stored = pickled.form
        if known and rechecks and stored != known[2].form:
            rechecks.saw_change(program or function_name(function))
        if len(self._functions) > 10_000:
            self._functions.clear()
        entry = (function, self._function_count, pickled)
        number = (
            self._functions.setdefault((program, stored, self._sent.key), entry)[1]
            if self._lazy
            else entry[1]
        )
        self._functions[handle] = (function, number, pickled)
        if number < self._function_count:
            return str(number), pickled
        name, key = (program, f"command {program}"[:200]) if program else function_identity(function)
        key = self._sent.key_of(key)
        self._function_count += 1
        self._use([stored.digest] if isinstance(stored, Stored) else [])
        form = {"digest": stored.digest} if isinstance(stored, Stored) else {"pickle": _text(stored)}
        return json.dumps({"name": name[:200] or "function", "key": key, **form}), pickled

    def _note_modules(self, pickled: Pickled, may_go_to_guest: bool) -> None:
        self.modules |= pickled.modules
        for parent in pickled.parents:
            self.modules.update(parent.modules)
        if may_go_to_guest:
            self.for_guests = self.for_guests or set()
            self.for_guests.update(pickled.modules, *(parent.for_guests for parent in pickled.parents))

    def most(self, wanted: int) -> float:
        return min(wanted, self._limits["tasks"])

    def check_size(self, count: int) -> None:
        if count > (limit := self._limits["tasks"]):
            raise InputError(f"the batch has more tasks than the broker's limits.tasks ({limit:,})")

    def _may_have_changed(self, own: Options, shared: Options) -> bool:
        """An executor's options stand for a whole batch."""
        given = (own, shared) if self._buffered else (own,) if self._lazy else ()
        return any(one.initializer is not None or one.initargs or one.conda for one in given)

    def add(self, task: Call, shared: Options) -> None:
        self.check_size(self.count + 1)
        target, args, kwargs, program = task.function, task.args, task.kwargs, None
        if isinstance(target, Command):
            if kwargs:
                raise InputError("a Command takes further words, and no keywords")
            program, args, kwargs = as_call(target, args)
            target = run_command
            self.modules.add(USES_FILES)
        self.pickles.task = self.count
        if self._rechecks:
            self._rechecks.begin_task(self.count)
            if self._rechecks.due:
                self._follow_code()
        if self._may_have_changed(task.options, shared):
            self.options.forget()
            self._last_options = None
        if task.options is not self._last_options or shared is not self._last_shared:
            self._last_options = None  # in case these are refused
            self.add_options(task.options.over(shared))
            self._last_options, self._last_shared = task.options, shared
        if self._lazy and self.options.secrets:
            self.options.check_secrets(self._sent)
        call = self.pickles.call(args, kwargs)
        of_call = call.modules | self._of_inputs(call) if call.files else call.modules
        function, pickled = self._function(target, program, of_call)
        blobs = [*call.files, *pickled.files]
        depends, options, inputs, after = "", self._sent.text, list[str](), list[str]()
        if blobs and (inputs := references_in(blobs)):
            blobs = [name for name in blobs if not isinstance(name, Reference)]
            depends = f',"inputs":{json.dumps(inputs)}'
            self._references.note_taken(inputs)
        if isinstance(task, Task):
            self._references.add(task, self.count)
            self._intermediate += self._intermediate == self.count and isinstance(task, IntermediateTask)
            if task.after:
                depends += f',"after":{json.dumps(after := list(map(self._references.to, task.after)))}'
        if self._buffered or isinstance(task, Task):
            own = pickled.modules if call.modules <= pickled.modules else pickled.modules | call.modules
            self._used.note(self.count, own, inputs)
        if self.pickles.for_cache:
            options = self._cached(task, pickled, call, after + inputs, self._used.behind(inputs))
        blobs += self._sent.blobs
        self._note_modules(pickled, self._may_go_to_guest)
        if call.modules or call.parents:
            self._note_modules(call, self._may_go_to_guest)
        if self._lazy:
            self._keep_code()
        if self._rechecks:
            self._rechecks.end_task()
        sizes = features(target, args, kwargs)
        extra = (f',"features":{json.dumps(sizes)}' if sizes else "") + (
            f',"blobs":{json.dumps(blobs)}' if blobs else ""
        )
        if getattr(target, "__module__", None) != "dask":  # whose arguments are a graph's keys
            calls = getattr(task, "inner", ()) or [(task.function, task.args, task.kwargs)]
            extra += f',"text":{as_json_text(self._texts.of(*calls[0]) + ", …" * (len(calls) > 1))}'
        assert isinstance(call.form, bytes)
        line = f'{{"function":{function},"call":"{_text(call.form)}"{options}{extra}{depends}}}\n'
        if len(line) > LONGEST_LINE:
            raise InputError(
                f"task {self.count} depends on too many tasks or files: their list passes {LONGEST_LINE:,} "
                "bytes. Merge them in stages, or send the files as a folder"
            )
        self._lines.append(line)
        self._line_bytes += len(line)
        self.size += len(line)
        if blobs:
            self._use(blobs)
            self.size += sum(self.blobs.get(name, 0) for name in blobs if name not in self._sent.blobs)
        self.count += 1
        if self._line_bytes > PIECE:
            self._line_file = self._line_file or self._temporary()
            self._line_file.write("".join(self._lines).encode())
            self._lines, self._line_bytes = [], 0

    def _cached(
        self, task: Call, function: Pickled, call: Pickled, parents: list[str], behind: frozenset[str]
    ) -> str:
        """Its options and its key, for its line. In a buffer each task is a `submit` of its own."""
        assert function.fingerprint and call.fingerprint
        sent, code = (
            self._sent,
            self.cache.code((function.modules, call.modules, behind), self._sent, self._may_go_to_guest),
        )
        if self._cached_options[:2] != (id(sent), code):
            self._use([code])
            self._cached_options = (id(sent), code, json.dumps(sent.given | {"cache": code}), sent)
        draws = getattr(task, "draws", None)
        draws = Draws() if draws is None and self._buffered else draws
        parts = (function.fingerprint, call.fingerprint)
        key = self.cache.key(self.count, sent, self.options.secrets, code, parts, parents, draws)
        return f',"options":{self._cached_options[2]},"key":"{key}"'

    def body(self, header: dict[str, Any]) -> bytes | Iterator[bytes]:
        if self._intermediate:
            header = {**header, "intermediate": self._intermediate}
        first = json.dumps({**header, "size": self.count}).encode() + b"\n"
        last = "".join(self._lines).encode()
        if (file := self._line_file) is None:
            return first + last

        def pieces() -> Iterator[bytes]:
            yield first
            yield from read_span(file, 0, file.seek(0, 2))
            yield last

        return pieces()


def _text(data: bytes) -> str:
    return base64.b64encode(data).decode()
