"""Ask the Supervisor for the broker that another add-on provides."""

import json
import logging
import time
from http import HTTPStatus
from http.client import HTTPException
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

from streamer.mqtt.broker_address import BrokerAddress

log = logging.getLogger(__name__)

TIMEOUT_S, ASK_EVERY_S = 10.0, 2.0


def wait_for_broker(url: str, token: str) -> BrokerAddress:
    """When the machine boots, the broker's add-on may announce itself after this one has started."""
    request, reported = Request(f"{url}/services/mqtt", headers={"Authorization": f"Bearer {token}"}), None
    while True:
        try:
            return _ask(request)
        except HTTPError as error:
            if error.code in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
                raise PermissionError(
                    f"The Supervisor refuses to name its broker ({error.code}). Name one in the option mqtt."
                ) from None
            problem = "The Supervisor knows no broker"
        except (OSError, HTTPException):
            problem = "The Supervisor does not answer"
        except (KeyError, TypeError, ValueError):  # The answer holds the password, so it is not quoted.
            problem = "The Supervisor's answer names no broker"
        if problem != reported:
            log.warning("%s. Start the Mosquitto add-on, or name a broker in the option mqtt. Waiting.", problem)
            reported = problem
        time.sleep(ASK_EVERY_S)


def _ask(request: Request) -> BrokerAddress:
    with build_opener(ProxyHandler({})).open(request, timeout=TIMEOUT_S) as response:
        found = json.load(response)["data"]
    return BrokerAddress(
        found["host"], int(found["port"]), bool(found.get("ssl")), found.get("username"), found.get("password")
    )
