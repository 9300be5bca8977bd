"""Instances of Amazon EC2, on demand or spot."""

import asyncio
import functools
import math
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib import resources
from typing import Any, TypeVar

from broker.model.providers import ProviderSettings
from broker.server.renting.providers.base import (
    UNKNOWN_AGE,
    Listing,
    Order,
    ProviderError,
    Refused,
    size_terms,
)

T = TypeVar("T")
BROKER_TAG, MACHINE_TAG = "fog-broker", "fog-broker-machine"
DEBIAN = "136693071363"  # the account that publishes Debian's images
DISK, FOR_TASKS = 30, "20GB"  # GiB in all
PAGE = 500
START_PERIOD = 0.6  # seconds; an account may call RunInstances twice a second
_EXISTING = ["pending", "running", "stopping", "stopped"]
_CERTAIN = ("Insufficient", "RequestLimitExceeded")  # though their statuses are those of a server's faults
_SCRIPT = resources.files(__package__).joinpath("ec2.sh").read_text()


class Ec2:
    """boto3 blocks, so it has threads of its own, which nothing else waits for."""

    lag = 120.0  # a new instance may be unknown to the calls that follow

    def __init__(self, settings: ProviderSettings, tag: str) -> None:
        self._settings, self._tag = settings, tag
        self._threads, self._lock = ThreadPoolExecutor(8, "ec2"), threading.Lock()
        self._ids: defaultdict[str, set[str]] = defaultdict(set)  # by the machine's name
        self._next_start = 0.0

    @functools.cached_property
    def _client(self) -> Any:
        import boto3
        from botocore.config import Config

        config = Config(connect_timeout=10, read_timeout=30, retries={"mode": "standard", "max_attempts": 3})
        return boto3.Session(region_name=self._settings.region).client("ec2", config=config)

    async def _call(self, work: Callable[[Any], T]) -> T:
        def call() -> T:
            try:
                with self._lock:
                    client = self._client
                return work(client)
            except ProviderError:
                raise
            except Exception as error:
                reply = getattr(error, "response", None) or {}
                code, status = reply.get("Error", {}).get("Code", ""), reply.get("ResponseMetadata", {})
                certain = 400 <= status.get("HTTPStatusCode", 0) < 500 or code.startswith(_CERTAIN)
                certain |= type(error).__name__ in ("ParamValidationError", "NoCredentialsError")
                raise (Refused if certain else ProviderError)(" ".join(str(error).split())) from None

        return await asyncio.get_running_loop().run_in_executor(self._threads, call)

    async def sizes(self) -> tuple[int, float]:
        self._sizes, self._image = await self._call(self._describe)
        return self._sizes

    def _describe(self, client: Any) -> tuple[tuple[int, float], dict[str, Any]]:
        settings = self._settings
        [kind] = client.describe_instance_types(InstanceTypes=[settings.instance_type])["InstanceTypes"]
        self._burstable = kind.get("BurstablePerformanceSupported", False)
        memory = kind["MemoryInfo"]["SizeInMiB"] * 1.048576
        sizes = (
            settings.slots or kind["VCpuInfo"]["DefaultVCpus"],
            settings.memory or max(0.9 * memory - 500, 100),
        )
        if settings.image:
            images = client.describe_images(ImageIds=[settings.image])["Images"]
        else:
            arm = "arm64" in kind["ProcessorInfo"]["SupportedArchitectures"]
            name = f"debian-{12 if sys.version_info < (3, 13) else 13}-{'arm64' if arm else 'amd64'}-2*"
            images = client.describe_images(Owners=[DEBIAN], Filters=[{"Name": "name", "Values": [name]}])[
                "Images"
            ]
        if not images:
            raise Refused(f"its region has no image {settings.image or 'of Debian'}; give another as `image`")
        return sizes, max(images, key=lambda image: image.get("CreationDate", ""))

    def _request(self, order: Order) -> dict[str, Any]:
        settings, image = self._settings, self._image
        line = order.line(settings, *size_terms(settings, *self._sizes), "--disk", FOR_TASKS)
        # By default a busy burstable instance costs more than its price.
        usual = {"CreditSpecification": {"CpuCredits": "standard"}} if self._burstable else {}
        own = {
            "ImageId": image["ImageId"],
            "InstanceType": settings.instance_type,
            "MinCount": 1,
            "MaxCount": 1,
            "ClientToken": order.name,  # so that boto3's retries start no second one
            "UserData": _SCRIPT.replace("@MINUTES@", str(math.ceil(order.longest / 60))).replace(
                "@LINE@", line
            ),
            "TagSpecifications": self._tags(order.name),
            "BlockDeviceMappings": self._disks(),
            "MetadataOptions": {"HttpTokens": "required", **settings.request.get("MetadataOptions", {})},
        }
        if settings.spot:  # such a one is terminated when it shuts down
            spot = {"SpotInstanceType": "one-time", "InstanceInterruptionBehavior": "terminate"}
            spot |= {"MaxPrice": f"{settings.price_per_hour:.6f}"} if settings.price_per_hour else {}
            own["InstanceMarketOptions"] = {"MarketType": "spot", "SpotOptions": spot}
        else:
            own["InstanceInitiatedShutdownBehavior"] = "terminate"
        return {**usual, **settings.request, **own}

    def _disks(self) -> list[dict[str, Any]]:
        """The image's and the operator's, all of which go with the instance unless the operator says not."""
        own = {
            one["DeviceName"]: one["Ebs"]
            for one in self._image.get("BlockDeviceMappings", ())
            if "Ebs" in one
        }
        root = self._image.get("RootDeviceName", "/dev/xvda")
        size = max(DISK, own.get(root, {}).get("VolumeSize", 0) + DISK - 8)
        disks: dict[str, dict[str, Any]] = {name: {"Ebs": {}} for name in own}
        disks[root] = {"Ebs": {"VolumeSize": size, "VolumeType": "gp3"}}
        for given in self._settings.request.get("BlockDeviceMappings", ()):
            usual = disks.get(name := given.get("DeviceName"), {}).get("Ebs", {})
            disks[name] = given | ({"Ebs": usual | given["Ebs"]} if "Ebs" in given else {})
        for disk in (one for one in disks.values() if "Ebs" in one):
            disk["Ebs"] = {"DeleteOnTermination": True, **disk["Ebs"]}
        return [{**disk, "DeviceName": name} for name, disk in disks.items()]

    def _tags(self, name: str) -> list[dict[str, Any]]:
        """With the operator's."""
        given = self._settings.request.get("TagSpecifications", [])
        tags = {"Name": name}
        for one in (one for one in given if one.get("ResourceType") == "instance"):
            tags |= {str(tag.get("Key")): str(tag.get("Value", "")) for tag in one.get("Tags", ())}
        tags |= {BROKER_TAG: self._tag, MACHINE_TAG: name}
        own = {"ResourceType": "instance", "Tags": [{"Key": key, "Value": tags[key]} for key in tags]}
        return [own, *(one for one in given if one.get("ResourceType") != "instance")]

    async def start(self, order: Order) -> None:
        turn = max(self._next_start, now := time.monotonic())
        self._next_start = turn + START_PERIOD
        await asyncio.sleep(turn - now)
        reply = await self._call(lambda client: client.run_instances(**self._request(order)))
        self._ids[order.name].update(one["InstanceId"] for one in reply["Instances"])

    def _find(self, client: Any, tag: str, value: str) -> list[tuple[str, str]]:
        """The name and the id of each."""
        filters = [
            {"Name": f"tag:{tag}", "Values": [value]},
            {"Name": "instance-state-name", "Values": _EXISTING},
        ]
        pages = client.get_paginator("describe_instances").paginate(
            Filters=filters, PaginationConfig={"PageSize": PAGE}
        )
        instances = (one for page in pages for group in page["Reservations"] for one in group["Instances"])
        tagged = ((one, {tag["Key"]: tag["Value"] for tag in one.get("Tags", ())}) for one in instances)
        return [
            (tags[MACHINE_TAG], one["InstanceId"])
            for one, tags in tagged
            if tags.get(BROKER_TAG) == self._tag and MACHINE_TAG in tags
        ]

    async def stop(self, name: str) -> None:
        """An id that EC2 does not know yet is kept for the next try."""
        if not self._ids.get(name):
            found = await self._call(lambda client: self._find(client, MACHINE_TAG, name))
            self._ids[name].update(instance for _, instance in found)
        if ids := sorted(self._ids[name]):
            await self._call(lambda client: client.terminate_instances(InstanceIds=ids))
        self._ids.pop(name, None)

    async def list(self) -> Listing:
        found = await self._call(lambda client: self._find(client, BROKER_TAG, self._tag))
        return dict.fromkeys((name for name, _ in found), UNKNOWN_AGE)
