"""The `ec2` provider against moto's server, where nothing boots, and the replies that AWS documents."""

import asyncio
import base64
import json
import shlex
import subprocess
import sys

import boto3
import httpx
import pytest
from botocore.awsrequest import AWSResponse

from broker import Task
from broker.model.providers import ProviderSettings
from broker.server.renting.providers import ec2
from broker.server.renting.providers.base import Order, ProviderError, Refused
from harness.pool import Pool, wait_for
from harness.shop import configure
from tests.system.renting.books import WAIT, closed, machines

pytestmark = [pytest.mark.slow, pytest.mark.timeout(400)]
AWS = {"name": "aws", "kind": "ec2", "instance_type": "t3.medium", "price_per_hour": 36, "boot": 60}
URL = "http://127.0.0.1:5555"
ENVIRONMENT = {
    "AWS_ENDPOINT_URL": URL,
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_DEFAULT_REGION": "eu-west-1",
    "AWS_ACCESS_KEY_ID": "testing",
    "AWS_SECRET_ACCESS_KEY": "testing",
    "NO_PROXY": "127.0.0.1",
}
ORDER = Order("aws-tag-1", "ticket", "true", 60, 3600)


def image(number, name, owner):
    return {
        "ami_id": f"ami-{number:08}",
        "name": name,
        "owner_id": owner,
        "creation_date": f"202{number}-01-01",
        "state": "available",
        "public": True,
        "image_location": "",
        "sriov": "simple",
        "description": "",
        "root_device_type": "ebs",
        "root_device_name": "/dev/xvda",
        "image_type": "machine",
        "platform": None,
        "architecture": "x86_64",
        "virtualization_type": "hvm",
        "hypervisor": "xen",
    }


@pytest.fixture(scope="module")
def cloud(network):
    host, name = (
        network.loopback_only("cloud"),
        f"debian-{12 if sys.version_info < (3, 13) else 13}-amd64-2025",
    )
    images = [image(1, name, ec2.DEBIAN), image(2, name, "123456789999")]
    (host.home / "images.json").write_text(json.dumps(images))
    command = [sys.executable, "-m", "moto.server", "--host", "127.0.0.1", "--port", "5555"]
    variables = ENVIRONMENT | {"MOTO_AMIS_PATH": str(host.home / "images.json")}
    host.popen(command, env=variables, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    wait_for(lambda: host.run(["curl", "-s", f"{URL}/moto-api/"]).returncode == 0, WAIT)
    return host


@pytest.fixture
def aws(cloud, monkeypatch):
    for name, value in ENVIRONMENT.items():
        monkeypatch.setenv(name, value)
    with cloud.inside():
        httpx.post(f"{URL}/moto-api/reset", trust_env=False, timeout=60)
        client = boto3.Session().client("ec2")
        yield client
        client.close()


def instances(aws):
    groups = aws.describe_instances()["Reservations"]
    return [one for group in groups for one in group["Instances"] if one["State"]["Name"] == "running"]


def user_data(aws, instance):
    found = aws.describe_instance_attribute(InstanceId=instance["InstanceId"], Attribute="userData")
    return base64.b64decode(found["UserData"]["Value"]).decode()


@pytest.fixture
def provider(aws):
    """With `replies`, which stand in for the next answers to a call, and the parameters that were `sent`."""
    made = []

    def make(**settings):
        made.append(own := ec2.Ec2(ProviderSettings(**AWS | settings), "tag"))
        own.replies, own.sent = [], []

        def answer(model, **_):
            if own.replies and own.replies[0][0] == model.name:
                _, status, body = own.replies.pop(0)
                return AWSResponse(URL, status, {}, None), body | {
                    "ResponseMetadata": {"HTTPStatusCode": status}
                }

        own._client.meta.events.register("before-call.ec2", answer)
        own._client.meta.events.register(
            "provide-client-params.ec2", lambda params, **_: own.sent.append(dict(params))
        )
        asyncio.run(own.sizes())
        return own

    yield make
    for own in made:
        own._client.close()
        own._threads.shutdown()


def test_an_instance_is_started_joins_and_is_found_by_its_tags_after_a_kill(aws, tmp_path):
    theirs = {"fog-broker": "0a1b2c3d", "fog-broker-machine": "aws-0a1b2c3d-1"}
    tags = [{"ResourceType": "instance", "Tags": [{"Key": key, "Value": theirs[key]} for key in theirs]}]
    aws.run_instances(ImageId="ami-00000001", MinCount=1, MaxCount=1, TagSpecifications=tags)
    installed = {"volunteer": [sys.executable, "-P", "-m", "volunteer"], "terms": ["--on-battery"]}
    with Pool(tmp_path / "pool", **ENVIRONMENT) as pool:
        client = configure(pool, AWS | installed).start_broker().client()
        batch = client.submit_batch([Task(abs, [-1], cores=2, memory="3GB")], max_rent=100)
        instance = wait_for(lambda: instances(aws)[1:], WAIT)[0]
        assert (instance["ImageId"], instance["InstanceType"]) == ("ami-00000001", "t3.medium")
        assert "IamInstanceProfile" not in instance
        pool.stop("broker", 9)
        pool.start_broker()
        ticket, *command = shlex.split(user_data(aws, instance).splitlines()[-2])[:-2]
        pool.spawn("instance", *command[3:], VOLUNTEER_TICKET=ticket.partition("=")[2])
        assert batch.results(WAIT) == [1] and pool.processes["instance"].wait(WAIT) == 0
        assert len(closed(pool, lambda: instances(aws)[1:])) == len(instances(aws)) == 1
        assert batch.report().tasks[0]["node"] == machines(pool)[0]["name"]
        again = pool.run("volunteer", "join", ticket.partition("=")[2], "--name", "thief", check=False)
        assert "does not know this ticket" in again.stderr


def test_the_request_is_repeatable_bounded_and_keeps_the_operators_tags(provider):
    tags = [
        {
            "ResourceType": "instance",
            "Tags": [{"Key": "lab", "Value": 7}, {"Key": "fog-broker", "Value": "x"}],
        }
    ]
    spot, plain = provider(spot=True, request={"TagSpecifications": tags}), provider()
    for one in (spot, plain):
        asyncio.run(one.start(ORDER))
    sent = spot.sent[-1]
    assert sent["ClientToken"] == ORDER.name and "shutdown -h +60\n" in sent["UserData"]
    assert sent["InstanceMarketOptions"]["SpotOptions"]["MaxPrice"] == "36.000000"
    given = {tag["Key"]: tag["Value"] for tag in sent["TagSpecifications"][0]["Tags"]}
    assert (given["lab"], given["fog-broker"]) == ("7", "tag")
    assert plain.sent[-1]["InstanceInitiatedShutdownBehavior"] == "terminate"


def test_no_disk_outlives_its_instance_and_no_burst_is_charged(provider):
    given = [{"DeviceName": "/dev/xvda", "Ebs": {"Encrypted": True}}]
    own = provider(request={"BlockDeviceMappings": given, "MetadataOptions": {"HttpEndpoint": "enabled"}})
    own._image["BlockDeviceMappings"] = [{"DeviceName": "/dev/sdf", "Ebs": {"DeleteOnTermination": False}}]
    own.replies.append(("RunInstances", 200, {"Instances": []}))
    asyncio.run(own.start(ORDER))
    sent, root = own.sent[-1], {"Encrypted": True, "VolumeSize": 30, "VolumeType": "gp3"}
    assert {one["DeviceName"]: one["Ebs"] for one in sent["BlockDeviceMappings"]} == {
        "/dev/sdf": {"DeleteOnTermination": True},
        "/dev/xvda": {"DeleteOnTermination": True, **root},
    }
    assert sent["MetadataOptions"] == {"HttpTokens": "required", "HttpEndpoint": "enabled"}
    assert sent["CreditSpecification"] == {"CpuCredits": "standard"}


@pytest.mark.parametrize(
    ("status", "code", "certain"),
    [
        (500, "InsufficientInstanceCapacity", True),
        (400, "VcpuLimitExceeded", True),
        (400, "SpotMaxPriceTooLow", True),
        (403, "UnauthorizedOperation", True),
        (503, "RequestLimitExceeded", True),
        (500, "InternalError", False),
    ],
)
def test_only_an_error_that_rules_an_instance_out_counts_as_a_refusal(provider, status, code, certain):
    (own := provider()).replies.append(("RunInstances", status, {"Error": {"Code": code, "Message": "no"}}))
    with pytest.raises(ProviderError, match=code) as raised:
        asyncio.run(own.start(ORDER))
    assert isinstance(raised.value, Refused) is certain


def test_every_page_is_read_and_an_instance_that_is_not_known_yet_is_ended_later(aws, provider, monkeypatch):
    monkeypatch.setattr(ec2, "PAGE", 5)
    monkeypatch.setattr(ec2, "START_PERIOD", 0)
    own, names = provider(), [f"aws-tag-{number}" for number in range(7)]
    for name in names:
        asyncio.run(own.start(ORDER._replace(name=name)))
    assert sorted(asyncio.run(own.list())) == names and "NextToken" in own.sent[-1]
    own.replies.append(("TerminateInstances", 400, {"Error": {"Code": "InvalidInstanceID.NotFound"}}))
    with pytest.raises(ProviderError):
        asyncio.run(own.stop(names[0]))
    own.replies.append(("DescribeInstances", 200, {"Reservations": []}))
    asyncio.run(own.stop(names[0]))
    assert len(instances(aws)) == 6


def test_the_user_data_keeps_tasks_from_the_metadata_service_and_always_shuts_down(aws, provider, network):
    """It runs on a test host, with stand-ins for the commands that would change this machine."""
    host = network.host("instance")
    host.ip("route add default dev eth0")
    route = "ip route get 169.254.169.254 uid {} > /dev/null 2>&1 && echo open || echo closed"
    line = f"{route.format(4242)}; {route.format(0)}; false"
    asyncio.run(provider().start(ORDER._replace(installing=f"true; {line}")))
    stand_ins = """
        shutdown() { echo shutdown "$@"; }; id() { [ $1 != -u ] || echo 4242; }; runuser() { sh; }
        timeout() { exit 1; }; python3() { :; }; install() { tail -1; }
    """
    said = host.run(["sh", "-c", stand_ins + user_data(aws, instances(aws)[0])]).stdout.splitlines()
    after_reboot = at_end = "shutdown -h now"
    assert [one for one in said if one[0] != "/"] == [
        "shutdown -h +60",
        after_reboot,
        "closed",
        "open",
        at_end,
    ]
