"""The JSON Lines of LoRaWAN network servers, with a frame a line, as the `Source` of a log."""

import json
from array import array
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.support.progress import meter
from aoi_gym.traces.cells import as_number
from aoi_gym.traces.column import Column
from aoi_gym.traces.options import TraceError, advice
from aoi_gym.traces.sheet import MAX_SLOTS, Cells, Gatherer, Sheet, Source, counted
from aoi_gym.traces.text import TextFile

MAX_LINE = 2**20


class Uplink(NamedTuple):
    counter: Any
    sender: Any
    receivers: list[tuple[Any, bool]]
    """Each one's name, and whether it decoded the frame."""


def _chirpstack(event: dict[str, Any]) -> Uplink | None:
    # A join may list gateways, but has no counter or payload. A counter of 0 may be left out.
    if "rxInfo" not in event or not event.keys() & {"fCnt", "fPort", "data"}:
        return None
    gateways = [
        (rx.get("gatewayId") or rx.get("gatewayID") or rx["mac"], rx.get("crcStatus") != "BAD_CRC")
        for rx in event["rxInfo"] or ()
    ]
    device = event.get("deviceInfo") or event
    return Uplink(event.get("fCnt", 0), device.get("devEui") or device.get("devEUI"), gateways)


def _things_stack(event: dict[str, Any]) -> Uplink | None:
    if "uplink_message" not in event or event.get("simulated"):
        return None
    message = event["uplink_message"]
    gateways = []
    for rx in message.get("rx_metadata") or ():
        broker = rx.get("packet_broker", {})  # all that it forwards come under one gateway's name
        name = broker.get("forwarder_gateway_id") or broker.get("forwarder_gateway_eui")
        gateways.append((name or rx["gateway_ids"]["gateway_id"], True))
    device = event.get("end_device_ids", {}).get("device_id")
    return Uplink(message.get("f_cnt", 0), device, gateways)


def _helium(event: dict[str, Any]) -> Uplink | None:
    if "hotspots" not in event or event.get("type", "uplink") != "uplink":
        return None
    hotspots = [
        (spot.get("name") or spot["id"], spot.get("status", "success") == "success")
        for spot in event["hotspots"] or ()
    ]
    return Uplink(event["fcnt"], event.get("dev_eui"), hotspots)


class ServerLog(Source):
    header = "its keys"

    def __init__(self, file: TextFile, skipped_lines: Sequence[int]) -> None:
        self._file = file
        self._skipped = set(skipped_lines)
        names = ("fcnt", "gateway", "heard", "device")
        samples = (["0"], ["a", "b"], ["1"], [""])
        self.columns = [Column(at, names[at], sample) for at, sample in enumerate(samples)]

    def load(
        self, numbers: Sequence[Column], texts: Sequence[Column], blank_rows: bool = False
    ) -> Sheet:
        counters, lines, gateways, heard, devices = (array(kind) for kind in "qqhbh")
        gateway_names = Gatherer(False)
        device_names = Gatherer(False)
        others = 0
        unplaced = 0
        for line, uplink in self._uplinks():
            if uplink is None or not uplink.receivers:
                others = others + (uplink is None)
                unplaced = unplaced + (uplink is not None)
                continue
            device = device_names.code(str(uplink.sender or ""))
            for name, is_heard in uplink.receivers:
                counters.append(uplink.counter)
                lines.append(line)
                gateways.append(gateway_names.code(name))
                heard.append(is_heard)
                devices.append(device)
            if len(lines) > MAX_SLOTS or gateway_names.is_full or device_names.is_full:
                raise TraceError(
                    f"line {line} passes the limit of rows, gateways or devices. Split it."
                )
        if not lines:
            raise TraceError(
                "it has no uplink of ChirpStack, The Things Stack or Helium that lists gateways. "
                "For other JSON, give Trace.read a DataFrame: pandas.read_json(path, lines=True)."
            )
        each = zip(
            (counters, gateways, heard, devices),
            ([], gateway_names.finish().texts, ["0", "1"], device_names.finish().texts),
            strict=True,
        )
        cells = [Cells(np.asarray(codes), names) for codes, names in each]
        reasons = {"not an uplink": others, "an uplink that lists no gateway": unplaced}
        reasons["skipped as asked"] = len(self._skipped)
        notes = [f"Dropped {counted(n, 'line')}: {reason}." for reason, n in reasons.items() if n]
        return Sheet(
            dict(zip(self.columns, cells, strict=True)), np.asarray(lines).__getitem__, None, notes
        )

    def _uplinks(self) -> Iterator[tuple[int, Uplink | None]]:
        with self._file.text() as text, meter("Reading the trace") as progress:
            for line, content in enumerate(iter(partial(text.readline, MAX_LINE), ""), 1):
                if not line & 0x3FFF:
                    progress.update(detail=f"{line:,} lines")
                if len(content) == MAX_LINE:
                    raise TraceError(f"line {line} is longer than the limit of 1 MB. {_ONE_A_LINE}")
                content = content.strip().lstrip("\ufeff")
                if content and not content.startswith(("#", "//")) and line not in self._skipped:
                    yield line, _uplink(content, line)


_ONE_A_LINE = "JSON Lines has one frame a line, which `jq -c '.[]'` makes of a JSON array."


def _uplink(content: str, line: int) -> Uplink | None:
    try:
        event = json.loads(content)
    except RecursionError:
        raise _faulty(line, "is JSON that is nested too deeply") from None
    except ValueError as error:
        if content.startswith("[") or content == "{":
            raise TraceError(f"line {line} is not a whole JSON object. {_ONE_A_LINE}") from None
        raise _faulty(line, f"is not JSON ({str(error)[:80]})") from None
    if not isinstance(event, dict):
        raise TraceError(f"line {line} is not a JSON object. {_ONE_A_LINE}")
    for wrapper in ("result", "data"):  # as The Things Stack's storage and its console export
        if isinstance(event.get(wrapper), dict) and "end_device_ids" in event[wrapper]:
            event = event[wrapper]
    try:
        uplink = _chirpstack(event) or _things_stack(event) or _helium(event)
    except (LookupError, TypeError, AttributeError) as error:
        raise _faulty(line, f"has an uplink of an unknown form ({error!r})") from None
    if uplink is None:
        return None
    counter = as_number(str(uplink.counter)[:40])
    if counter is None or not all(type(name) is str for name, _ in uplink.receivers):
        raise _faulty(line, "has a counter that is not a whole number, or a gateway with no name")
    return uplink._replace(counter=counter)


def _faulty(line: int, fault: str) -> TraceError:
    return TraceError(f"line {line} {fault}. Mend it, or give {advice(skip_lines=[line])}.")
