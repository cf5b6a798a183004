"""Access rules and protocol versions, against Mosquitto and the embedded broker."""

import asyncio
import glob
import json
import signal
from contextlib import asynccontextmanager, suppress

import pytest

from streamer.mqtt import connection
from streamer.mqtt.broker_address import BrokerAddress, parse_url
from streamer.records.payload import to_json
from streamer.sinks import mqtt
from streamer.storage.store import open_store


@pytest.fixture
def ruled(start_mosquitto, tmp_path):
    def start(*rules):
        (tmp_path / "acl").write_text("".join(f"topic {rule}\n" for rule in rules))
        return start_mosquitto("allow_anonymous true", f"acl_file {tmp_path / 'acl'}")

    return start


@asynccontextmanager
async def publishing(url, **options):
    """Gives a function that sends a payload."""
    with open_store(None, "car") as store:
        async with mqtt.open_mqtt(mqtt.Publishing(parse_url(url), "car", **options), store) as sink:

            async def send(payload):
                store.add(payload["seq"], to_json(payload))
                await sink.send(payload)

            yield send


def test_denied_replay_fails_and_keeps_its_estimates(ruled, run_command, steady_trip, tmp_path):
    options = ("--speed", "max", "--mqtt", ruled("read #").url, "--state-dir", tmp_path / "state", "--output", "-")
    done = run_command("--replay", steady_trip(range(100)), *options)
    assert done.returncode == 1
    assert "denied publishing to soc-stream/replay/estimates (not authorized)" in done.stderr.splitlines()[-1]
    with open_store(tmp_path / "state", "replay") as store:
        assert [text for _, text in store.pending(1000)] == done.stdout.splitlines() != []


def test_denied_replay_with_nowhere_to_queue_stops_early(ruled, payload):
    sent = []

    async def flood():
        async with publishing(ruled("read #").url) as send:
            for seq in range(1000):
                await send(payload | {"seq": seq})
                sent.append(seq)

    with pytest.raises(ConnectionError, match=r"denied publishing.*--state-dir would keep them"):
        asyncio.run(flood())
    assert len(sent) <= 2 * mqtt.MAX_IN_FLIGHT


def test_live_estimates_wait_for_the_rules_to_be_mended_while_the_state_goes_out(
    ruled, subscribe, wait_until, payload, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(mqtt, "OFFER_AGAIN_S", 0.02)
    broker = ruled("read #", "write soc-stream/car/state", "write soc-stream/car/availability")
    subscriber = subscribe(broker.port)

    async def drive():
        async with publishing(broker.url, live=True) as send:
            for seq in range(50):
                await send(payload | {"seq": seq})
            await asyncio.to_thread(wait_until, lambda: "denied" in caplog.text and subscriber.texts("state"))
            assert subscriber.texts("estimates") == []
            (tmp_path / "acl").write_text("topic readwrite #\n")
            broker.process.send_signal(signal.SIGHUP)
            await asyncio.to_thread(wait_until, lambda: any(e["seq"] == 49 for e in subscriber.payloads("estimates")))

    asyncio.run(drive())
    assert {each["seq"] for each in subscriber.payloads("estimates")} == set(range(50))
    assert caplog.text.count("denied publishing to soc-stream/car/estimates") == 1


def test_denied_discovery_is_named_and_holds_up_no_estimate(ruled, subscribe, wait_until, payload, caplog):
    broker = ruled("readwrite soc-stream/#")
    subscriber = subscribe(broker.port)

    async def announce():
        async with publishing(broker.url, home_assistant=True) as send:
            await asyncio.to_thread(wait_until, lambda: "denied publishing to homeassistant/" in caplog.text)
            await send(payload)

    with pytest.raises(ConnectionError, match="Every estimate was delivered, but homeassistant/"):
        asyncio.run(announce())
    wait_until(lambda: subscriber.payloads("estimates") == [payload])


def test_denied_subscription_is_named(start_mosquitto, wait_until, tmp_path, caplog):
    plugins = glob.glob("/usr/lib*/**/mosquitto_dynamic_security.so") + glob.glob("/usr/lib*/mosquitto_dynamic*.so")
    if not plugins:
        pytest.skip("needs Mosquitto's dynamic security plugin: install the mosquitto package")
    (tmp_path / "rules.json").write_text(json.dumps({"defaultACLAccess": {"publishClientSend": True}}))
    broker = start_mosquitto(
        "allow_anonymous true", f"plugin {plugins[0]}", f"plugin_opt_config_file {tmp_path / 'rules.json'}"
    )

    async def listen():
        async with publishing(broker.url, live=True, set_soc=print):
            await asyncio.to_thread(wait_until, lambda: "denied" in caplog.text)

    asyncio.run(listen())
    assert "denied subscribing to soc-stream/car/set" in caplog.text


def test_command_with_the_retain_flag_is_ignored_even_live(mosquitto, subscribe, wait_until, payload, caplog):
    subscriber, obeyed = subscribe(mosquitto.port), []

    async def command():
        async with publishing(mosquitto.url, set_soc=obeyed.append) as send:
            await send(payload)
            await asyncio.to_thread(wait_until, lambda: subscriber.texts("availability"))
            subscriber.client.publish("soc-stream/car/set", '{"soc_pct": 10}', qos=1, retain=True)
            subscriber.client.publish("soc-stream/car/set", '{"soc_pct": 90}', qos=1)
            await asyncio.to_thread(wait_until, lambda: 90 in obeyed)

    asyncio.run(command())
    assert (obeyed, "a retained command is ignored" in caplog.text) == ([90], True)


def test_no_more_is_under_way_than_the_broker_allows(start_mosquitto):
    broker = start_mosquitto("allow_anonymous true", "max_inflight_messages 3")

    async def under_way(client):
        broker.process.send_signal(signal.SIGSTOP)
        jobs = [asyncio.create_task(connection.publish(client, "t", "x")) for _ in range(10)]
        await asyncio.sleep(0)
        count = len(client._pending_publishes)
        broker.process.send_signal(signal.SIGCONT)
        await asyncio.gather(*jobs)
        return count

    assert asyncio.run(first_outcome(broker.port, under_way)) == 3


async def first_outcome(port, session):
    """What the first session returns, or else the first problem."""
    link, outcome = connection.Connection(BrokerAddress("127.0.0.1", port), "test", will_topic="w"), asyncio.Queue()

    async def once(client):
        outcome.put_nowait(await session(client))
        await asyncio.Event().wait()

    task = asyncio.create_task(link.keep(once, lambda: outcome.put_nowait(link.problem)))
    try:
        return await asyncio.wait_for(outcome.get(), 60)
    finally:
        task.cancel()
        await asyncio.wait([task])


async def speaks_5(client):
    return client.speaks_5


def test_embedded_broker_refuses_mqtt_5_without_a_wait(embedded_broker, monkeypatch):
    monkeypatch.setattr(connection, "ACK_TIMEOUT_S", 3600.0)
    assert asyncio.run(first_outcome(embedded_broker.port, speaks_5)) is False


@pytest.mark.parametrize("answer", [b"", b"\x20\x02\x00\x02", None], ids=["hangs up", "wrong code", "silent"])
def test_older_broker_that_refuses_badly_still_works(mosquitto, monkeypatch, caplog, answer):
    monkeypatch.setattr(connection, "ACK_TIMEOUT_S", 1.0 if answer is None else 3600.0)

    async def carry(reader, writer):
        with suppress(OSError):
            while data := await reader.read(4096):
                writer.write(data)
        writer.close()

    async def serve(reader, writer):
        if b"MQTT\x05" not in (greeting := await reader.read(4096)):
            back, forth = await asyncio.open_connection("127.0.0.1", mosquitto.port)
            forth.write(greeting)
            await asyncio.gather(carry(reader, forth), carry(back, writer))
        writer.write(await reader.read() if answer is None else answer)
        writer.close()

    async def connect():
        async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
            return await first_outcome(server.sockets[0].getsockname()[1], speaks_5)

    assert asyncio.run(connect()) is False
    assert "never retrieved" not in caplog.text
