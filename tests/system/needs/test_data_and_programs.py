"""The owner's data folders and programs, in each kind of sandbox."""

import glob
import os
import subprocess

import pytest

import broker
from broker import Command, InputError, Task, TaskError
from broker.common import sandbox
from harness.pool import Pool, wait_for
from tests.needs import require
from tests.system.needs.routes import by_file_and_by_name


@pytest.fixture(scope="module", params=sandbox.KINDS)
def pool(request, tmp_path_factory):
    require(sandbox._obstacle(request.param))
    srv = tmp_path_factory.mktemp("srv")
    for name in ("genomes", "shared", "tools/bin", "tools/share"):
        (srv / name).mkdir(parents=True)
    (srv / "genomes/chr1.fa").write_text("ACGT")
    (srv / "tools/share/greeting").write_text("hello")
    (srv / "tools/bin/greet").write_text('#!/bin/sh\ncat "$(dirname "$0")/../share/greeting"\n')
    (srv / "tools/bin/greet").chmod(0o755)
    flags = [
        "--data",
        f"genomes={srv}/genomes",
        "--data",
        f"shared={srv}/shared:rw",
        "--programs",
        srv / "tools",
    ]
    with Pool(tmp_path_factory.mktemp("pool")).start_broker() as pool:
        pool.srv = srv
        yield pool.join("lab", "--sandbox", "--cores", 2, *flags, VOLUNTEER_SANDBOX=request.param)


def tried(action, *arguments):
    try:
        return action(*arguments)
    except OSError:
        return "refused"


def test_a_folder_is_shown_read_only_at_its_own_path_and_only_to_the_tasks_that_ask(pool):
    def reach(folder):
        file = folder / "chr1.fa"
        by_program = subprocess.run(["cat", file], capture_output=True, text=True).stdout
        return tried(file.read_text), by_program, glob.glob(f"{folder}/*"), tried(file.write_text, "x")

    client, folder = pool.client(), pool.srv / "genomes"
    asking = client.options(data=["genomes"])
    assert asking.submit(broker.data, "genomes").result() == folder
    assert asking.submit(reach, folder).result() == ("ACGT", "ACGT", [f"{folder}/chr1.fa"], "refused")
    assert asking.submit(Command("sh", "-c", 'cat "$BROKER_DATA_GENOMES"/chr1.fa')).result().stdout == "ACGT"
    with pytest.warns(RuntimeWarning, match=r"Give the task the option data=\['genomes'\]"):
        assert client.options(data="shared").submit(reach, folder).result() == ("refused", "", [], "refused")
    with pytest.warns(RuntimeWarning, match="data folder genomes"):
        assert pool.client().submit(tried, (folder / "chr1.fa").read_text).result() == "refused"
    with pytest.raises(InputError, match=r"give it the option data=\['genomes'\]"):
        client.submit(broker.data, "genomes").result()
    assert (folder / "chr1.fa").read_text() == "ACGT"


def test_a_task_waits_for_a_node_that_has_its_folder_and_says_so(pool):
    batch = pool.client().submit_batch([Task(int, data=["genomes", "images"])])
    reasons = wait_for(
        lambda: [one["reason"] for one in batch.status()["reasons"] if "data" in one["reason"]]
    )
    assert reasons == ["it fits no present node: has no data folder named images (lab)"]
    batch.cancel()
    assert (
        "lends the data folder genomes; the data folder shared (writable)"
        in pool.run("broker", "nodes").stdout
    )
    dropped = pool.client().submit_batch([Task(int, data=["images"], deadline=0.2, on_late="drop")])
    assert "has no data folder named images (lab)" in str(dropped.futures[0].exception())


def test_a_batch_file_and_a_registered_function_take_a_folder(pool, tmp_path):
    (tmp_path / "bases.py").write_text(
        "import broker\ndef read():\n    return (broker.data('genomes') / 'chr1.fa').read_text()\n"
    )
    assert by_file_and_by_name(pool, tmp_path, "bases:read", data="genomes") == ["ACGT"] * 2


def test_an_owners_programs_are_on_the_path_with_what_lies_beside_them(pool):
    assert pool.client().submit(Command("greet")).result().stdout == "hello"
    [folder] = pool.json("broker", "nodes")[0]["programs"]
    assert os.path.exists(f"{folder}/greet") or os.path.exists(f"{folder}/bin/greet")
    assert f"the programs in {folder}" in pool.run("broker", "nodes").stdout


@pytest.mark.slow
def test_a_folder_that_its_owner_replaces_is_shown_anew_and_one_that_is_empty_is_not_used(pool):
    def listing():
        return os.listdir(broker.data("genomes"))

    asking, folder = pool.client().options(data=["genomes"]), pool.srv / "genomes"
    folder.rename(pool.srv / "old")
    folder.mkdir()
    wait_for(lambda: "a folder that it lends has been replaced" in pool.log("lab"))
    with pytest.raises(TaskError, match="the data folder genomes is empty"):
        asking.submit(listing).result()
    (folder / "chr2.fa").touch()
    assert asking.submit(listing).result() == ["chr2.fa"]


@pytest.mark.slow
def test_dask_and_xarray_read_and_write_shared_storage(pool):
    import dask
    import dask.dataframe as dd
    import numpy as np
    import pandas as pd
    import xarray as xr

    shared, scheduler = pool.srv / "shared", pool.client().options(data=["shared"]).get
    frame = pd.DataFrame({"x": range(100)})
    dd.from_pandas(frame, 4).to_parquet(shared / "in", compute_kwargs={"scheduler": "sync"})
    (dd.read_parquet(shared / "in") * 2).to_parquet(shared / "out", compute_kwargs={"scheduler": scheduler})
    assert len(os.listdir(shared / "out")) == 4
    assert pd.read_parquet(shared / "out").x.tolist() == list(range(0, 200, 2))

    xr.Dataset({"t": (("a", "b"), np.arange(400.0).reshape(40, 10))}).to_netcdf(
        shared / "t.nc", engine="scipy"
    )
    with xr.open_dataset(shared / "t.nc", chunks={"a": 10}, engine="scipy") as data:
        assert data.t.mean().compute(scheduler=scheduler).item() == 199.5
        (data * 2).to_zarr(shared / "t.zarr", compute=False, consolidated=False).compute(scheduler=scheduler)
        with dask.config.set(scheduler=scheduler), pytest.raises(InputError, match="compute first"):
            (data * 2).to_netcdf(shared / "u.nc", engine="scipy")
    assert xr.open_zarr(shared / "t.zarr", consolidated=False, chunks=None).t.mean().item() == 399


@pytest.mark.slow
def test_two_cores_reach_a_nested_joblib(pool):
    import joblib

    def inner():
        return joblib.effective_n_jobs(-1), os.getpid() in joblib.Parallel(-1)(
            [joblib.delayed(os.getpid)()] * 4
        )

    import broker.joblib  # noqa: F401

    for cores, expected in ((1, (1, True)), (2, (2, False))):
        with joblib.parallel_config(backend="broker", client=pool.client().options(cores=cores)):
            assert joblib.Parallel(2)([joblib.delayed(inner)()]) == [expected]
