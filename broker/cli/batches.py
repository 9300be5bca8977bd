"""`broker submit`, `retry`, `results` and `report`."""

from __future__ import annotations

import contextlib
import secrets
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from broker.cli.option_flags import as_text, with_option_flags
from broker.cli.output import connect, show_report
from broker.cli.report_csv import to_csv
from broker.common.errors import BrokerError, InputError
from broker.common.programs.commands import AsJson, print_json
from broker.common.text.names import in_route
from broker.common.text.spelling import clip, counted
from broker.common.text.terminal import plain, plain_line
from broker.model.options import PACKED, Options, spending
from broker.model.report import DEADLOCK, STATES, Record

if TYPE_CHECKING:
    from broker.client.connection import Connection
    from broker.model.replies import Result

BatchId = Annotated[str, typer.Argument(help="An id such as b12, or a name; `broker status` lists them.")]
Detach = Annotated[bool, typer.Option("--detach", help="Print the batch's id, and do not wait.")]

LONGEST_VALUE = 2000  # characters of a result shown without --json


def _route(batch: str, rest: str = "") -> str:
    return f"/v1/batches/{in_route(batch)}{rest}"


def _id_of(connection: Connection, batch: str) -> str:
    from broker.client.listing import id_of

    return id_of(connection, batch)


def batch_route(connection: Connection, batch: str) -> str:
    """`batch` may be a name."""
    return _route(_id_of(connection, batch))


def _follow(
    connection: Connection,
    batch: str,
    take: Callable[[list[Result]], None],
    folders: Sequence[Path] = (),
    **parameters: Any,
) -> list[str]:
    """Pass on a batch's results a few at a time, each once, through any restart of the broker.

    Returns the warnings of what its tasks did not find, and that is in the current folder or in `folders`.
    """
    from broker.client.connection import read_results
    from broker.client.results.misses import Misses

    after = pieces = 0
    misses, warnings = Misses(folders), dict[object, str]()

    def read(http: Any) -> None:
        nonlocal after, pieces
        with connection.stream(http, _route(batch, "/results"), after=after, **parameters) as response:
            for results in read_results(response):
                pieces += 1
                after = results[-1]["sequence"] if results else after
                for result in results:
                    for cause, message in misses.warnings(connection, result):
                        warnings.setdefault(cause, message)
                take(results)

    connection.persist(read, lambda: pieces)
    return list(warnings.values())


MaxRent = Annotated[str | None, typer.Option(metavar="X", help="The most to spend on rented machines.")]


def submit(
    file: Annotated[Path, typer.Argument(help="A batch file, in YAML or JSON.")],
    detach: Detach = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Run nothing: predict its cost, finish time and deadlines.")
    ] = False,
    finish_by: Annotated[
        str | None,
        typer.Option(
            metavar="WHEN", help="One deadline for the batch, such as 10min or 18:00, over the file's."
        ),
    ] = None,
    max_rent: MaxRent = None,
    cache: Annotated[
        bool | None,
        typer.Option("--cache/--no-cache", help="Whether earlier results of the same calls will do."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Run a batch file and print its report."""
    from broker.client.batchfile.reading import read_batch_file
    from broker.client.connection import PATIENCE
    from broker.client.sending.sender import Sender, check_pip

    with contextlib.redirect_stdout(sys.stderr):  # the user's module may print as it is imported
        try:
            connection = connect(PATIENCE)
        except BrokerError:
            read_batch_file(file)  # a mistake in the file is reported even with no broker
            raise
        described = read_batch_file(file, int(connection.about["limits"]["tasks"]))
    timing = _timing(described.finish_by, f"{file}: ") if finish_by is None else _timing(finish_by)
    limits = spending(described.budget, described.max_rent if max_rent is None else max_rent)
    sender = Sender(connection, check_pip(described.pip), [described.folder], described.packages)
    for task in described.tasks if cache is False else ():
        task.options = Options(cache=False).over(task.options) if task.options.cache else task.options
    with contextlib.closing(
        sender.pack(described.tasks, Options(cache=cache), len(described.tasks))
    ) as packed:
        header = {
            "key": secrets.token_hex(12),
            "name": described.name or file.name,
            **limits,
            **timing,
        }
        if dry_run:
            estimate = sender.estimate(packed, limits, **timing)
            return print_json(estimate.to_dict()) if as_json else print(estimate)
        batch = sender.send(packed, header)
    _see_through(connection, batch, described.folder, detach, as_json)


@with_option_flags("Options to change", but=PACKED)
def retry(
    batch: BatchId,
    detach: Detach = False,
    budget: Annotated[str | None, typer.Option(metavar="X", help="In place of the batch's.")] = None,
    finish_by: Annotated[str | None, typer.Option(metavar="WHEN", help="Such as 10min or 18:00.")] = None,
    max_rent: MaxRent = None,
    from_start: Annotated[
        bool | None, typer.Option("--from-start/--from-checkpoints", help="Default: from checkpoints.")
    ] = None,
    as_json: AsJson = False,
    **given: Any,
) -> None:
    """Run a finished batch's unsuccessful tasks again, as a new batch that keeps the other results."""
    from broker.client.connection import PATIENCE
    from broker.client.sending import retries

    connection = connect(PATIENCE)
    new = retries.retry(
        connection,
        _id_of(connection, batch),
        as_text(given),
        spending(budget, max_rent),
        finish_by,
        from_start,
    )
    _see_through(connection, new, Path(), detach, as_json)


def _see_through(connection: Connection, batch: str, folder: Path, detach: bool, as_json: bool) -> None:
    if detach:
        return print_json({"id": batch, "batch": batch}) if as_json else print(batch)
    _wait(connection, batch, folder)
    finished = connection.get(_route(batch, "/report"))
    show_report(finished, as_json)
    if any(task["state"] != "succeeded" for task in finished["tasks"]):
        raise typer.Exit(1)


def _timing(finish_by: str | None, source: str = "") -> dict[str, Any]:
    if finish_by is None:
        return {}
    from broker.model.finish_by import parse_finish_by, seconds_left

    try:
        seconds_left(due := parse_finish_by(finish_by))  # which refuses a time that has passed
    except InputError as error:
        raise InputError(f"{source}{error}") from None
    return {"finish_by": due}


def _wait(connection: Connection, batch: str, folder: Path) -> None:
    from broker.client.connection.progress import batch_bar

    told: set[str] = set()

    def take(results: list[Result]) -> None:
        if not results and (seen := connection.get(_route(batch))):
            reasons = {
                one["reason"] for one in seen["reasons"] if not seen["running"] or one["reason"] == DEADLOCK
            }
            lines = [f"Waiting: {why}" for why in reasons]
            lines += [f"Renting: {seen['renting']}"] if reasons and seen.get("renting") else []
            for line in (line for line in lines if line not in told):
                told.add(line)
                print(plain(line), file=sys.stderr)

    try:
        with batch_bar(lambda: connection.get(_route(batch)), delay=0.0):
            _follow(connection, batch, take, [folder])  # its warnings are shown with the report
    except KeyboardInterrupt:
        print(
            f"Batch {batch} goes on. See `broker status {batch}` or `broker cancel {batch}`.", file=sys.stderr
        )
        raise


def results(
    batch: BatchId,
    save: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Download the tasks' files, each task's to DIR/TASK/.")
    ] = None,
    by_name: Annotated[
        bool, typer.Option("--by-name", help="Save successful tasks' files straight in DIR, by their names.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Show each task's result or error so far, and what it printed. This unpickles the results."""
    from broker.cli import result_values
    from broker.client.results.values import exception_of, value_of
    from broker.common.errors import TaskError

    if by_name and not save:
        raise InputError("--by-name goes with --save DIR")
    connection, taken = connect(), dict[str, str]()
    seen = connection.get(_route(batch := _id_of(connection, batch)))
    blank: Record = {
        "call": None,
        "node": None,
        "result": None,
        "error": None,
        "traceback": None,
        "printed": "",
    }
    blank |= {"saved": []} if save else {}
    rows: list[Record] = [
        {"id": f"{seen['id']}.{n}", "state": "waiting", **blank} for n in range(seen["size"])
    ]
    if not seen["finished"]:
        for row, task in zip(rows, connection.get(_route(batch, "/report"))["tasks"], strict=True):
            row |= {"state": task["state"], "node": task["node"], "call": task.get("call")}
    sys.path.append("")  # a result may be of a class from a module in the current folder

    def take(page: list[Result]) -> None:
        for result in page:
            row = rows[result["index"]]
            row |= {"state": result["state"], "node": result["node"], "printed": result["printed"]}
            row["call"] = result.get("call")
            row |= {"checked": result["checked"]} if "checked" in result else {}
            if fault := result.get("fault"):
                row |= {
                    "error": f"{fault['type']}: {fault['message']}",
                    "traceback": fault["traceback"] or None,
                }
                if save and fault["type"] in ("CalledProcessError", "FileNotFoundError"):
                    with contextlib.suppress(TaskError):
                        row["saved"] = result_values.save(
                            exception_of(connection, result), save.expanduser(), row["id"]
                        )
                continue
            try:
                value = value_of(connection, result)
                row["result"] = (
                    result_values.as_json(value)
                    if as_json
                    else result_values.shown(value)[: LONGEST_VALUE + 1]
                )
                if save and by_name:
                    row["saved"] = result_values.save_by_name(value, save.expanduser(), row["id"], taken)
                elif save:
                    row["saved"] = result_values.save(value, save.expanduser(), row["id"])
            except TaskError as error:
                row["error"] = str(error)

    with contextlib.redirect_stdout(sys.stderr):
        for warning in _follow(connection, batch, take, follow=False, printed=True):
            print(f"Warning: {warning}.")
    if as_json:
        print_json(rows)
    else:
        for row in rows:
            _print_result(row)
    if save:
        count = sum(len(row["saved"]) for row in rows)
        waiting = sum(row["state"] in STATES[:2] for row in rows)
        rest = f" Run this again for the tasks that have yet to finish ({waiting:,})." if waiting else ""
        print(plain(f"Saved {counted(count, 'file')} in {save}.{rest}"), file=sys.stderr)
    if any(row["state"] in STATES[3:] or (save and row["error"]) for row in rows):
        raise typer.Exit(1)


def _print_result(row: Record) -> None:
    shown = clip(row["error"] or row["result"] or "", LONGEST_VALUE)
    where = f" on {row['node']}" if row["node"] else ""
    where += f" ({row['checked']})" if "checked" in row else ""
    # Further lines are indented, so that none can pass for another task's.
    print(plain(f"{row['id']} {row['state']}{where}{': ' if shown else ''}{shown}").replace("\n", "\n    "))
    if row["call"] and row["error"]:
        print(f"    in {plain_line(row['call'])}")
    for mark, text in (("|", row["printed"]), ("!", row["traceback"])):
        for line in (text or "").splitlines():
            print(plain(f"    {mark} {line}"))
    for path in row.get("saved", ()):
        print(plain(f"    > {path}").replace("\n", "\n    "))


def report(
    batch: BatchId,
    file: Annotated[
        Path | None, typer.Argument(help="For --html, --csv or --scenario. Default: standard output.")
    ] = None,
    as_json: AsJson = False,
    as_html: Annotated[bool, typer.Option("--html", help="As the dashboard's page, in one file.")] = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="As one row a task.")] = False,
    scenario: Annotated[
        bool, typer.Option("--scenario", help="As a scenario for `broker simulate`.")
    ] = False,
) -> None:
    """Show a batch's costs and deadlines met, in all and by node."""
    if as_html + as_csv + (as_json or scenario) > 1:
        raise InputError("choose one of --json, --html, --csv and --scenario")
    if file and not (as_html or as_csv or scenario):
        raise InputError(f"to write {file}, add --html, --csv or --scenario")
    batch = _id_of(connection := connect(), batch)
    if as_html:
        return _write(file, connection.get(f"/dashboard/files/{in_route(batch)}")["html"])
    data = connection.get(_route(batch, "/report"))
    if as_csv:
        return _write(file, to_csv(data))
    if scenario:
        from broker.simulation.export import to_scenario, to_text

        return _write(file, to_text(to_scenario(data)))
    show_report(data, as_json)


def _write(file: Path | None, text: str) -> None:
    """In UTF-8, whatever the locale."""
    if file is None or str(file) == "-":
        sys.stdout.buffer.write(text.encode())
        return
    try:
        file.write_bytes(text.encode())
    except OSError as error:
        raise InputError(f"{file} cannot be written: {error.strerror}") from None
