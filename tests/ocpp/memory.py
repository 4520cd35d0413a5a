"""The memory that the link adds to `chargecard serve`: python -m tests.ocpp.memory"""

import re
import tempfile
from pathlib import Path
from statistics import median

from tests.ocpp.platform import Platform, Server
from tests.service.process import Service, wait_for, write_settings


def resident_mib(service):
    status = Path(f"/proc/{service.process.pid}/status").read_text()
    return int(re.search(r"VmRSS:\s*(\d+)", status)[1]) / 1024


def measure(linked):
    """Once connected, and again with a full local list and a transaction."""
    with tempfile.TemporaryDirectory() as folder, Server() as server:
        answers = server.serve(platform := Platform())
        settings = write_settings(Path(folder), api=f'[ocpp]\nurl = "{server.url}"' * linked)
        with Service(settings) as service:
            service.post("plug", meter_wh=0)
            if not linked:
                return resident_mib(service), resident_mib(service)
            wait_for(platform.statuses)
            connected = resident_mib(service)
            for n in range(1, 11):
                info = {"idTagInfo": {"status": "Accepted"}}
                rows = [{"idTag": f"{n:04}{k:04}"} | info for k in range(1000)]
                update = {"updateType": "Differential", "localAuthorizationList": rows}
                server.tell(action="SendLocalList", payload=update | {"listVersion": n})
                assert answers.get(timeout=60) == {"status": "Accepted"}
            server.tell(action="RemoteStartTransaction", payload={"idTag": "APP"})
            wait_for(lambda: platform.starts)
            service.post("stop", meter_wh=100)
            wait_for(lambda: platform.stops)
            return connected, resident_mib(service)


if __name__ == "__main__":
    for linked in (False, True):
        runs = [measure(linked) for _ in range(3)]
        print(
            "with [ocpp]" if linked else "without",
            *(f"{median(x):.1f} MiB" for x in zip(*runs, strict=True)),
        )
