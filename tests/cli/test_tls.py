"""TLS and logins, against Mosquitto."""

import json
import subprocess

import pytest

PASSWORD = "s3cret-\u00e4 word"


@pytest.fixture(scope="module")
def keys(tmp_path_factory, system_program):
    folder = tmp_path_factory.mktemp("keys")

    def issue(name, *options):
        command = [
            "req",
            "-x509",
            "-newkey",
            "ec",
            "-pkeyopt",
            "ec_paramgen_curve:P-256",
            "-nodes",
            "-subj",
            f"/CN={name}",
        ]
        command += ["-keyout", f"{name}.key", "-out", f"{name}.pem", *options]
        subprocess.run([system_program("openssl", "openssl"), *command], cwd=folder, check=True, capture_output=True)

    for name in ("ca", "other"):
        issue(name, "-addext", "keyUsage=keyCertSign")
    for name in ("broker", "car"):
        issue(name, "-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "subjectAltName=IP:127.0.0.1")
    subprocess.run(
        [system_program("mosquitto_passwd", "mosquitto"), "-c", "-b", folder / "users", "car", PASSWORD], check=True
    )
    (folder / "right").write_text(f"\ufeff{PASSWORD}\r\n")
    (folder / "wrong").write_text("s3cret-not")
    return folder


@pytest.fixture
def connect(keys, start_mosquitto, run_command, steady_trip, monkeypatch):
    monkeypatch.chdir(keys)

    def run(options, *settings, host="127.0.0.1"):
        port = start_mosquitto(
            "cafile ca.pem", "certfile broker.pem", "keyfile broker.key", "password_file users", *settings
        ).port
        url = f"mqtts://car@{host}:{port}"
        done = run_command("--replay", steady_trip(range(5)), "--speed", "max", "--mqtt", url, *options.split())
        assert "s3cret" not in done.stderr + done.stdout
        return done

    return run


def test_private_ca_and_a_password_from_the_environment(connect, monkeypatch):
    monkeypatch.setenv("SOC_STREAM_MQTT_PASSWORD", PASSWORD)
    assert connect("--mqtt-ca ca.pem").returncode == 0


def test_client_certificate_and_a_password_from_a_file(connect):
    options = "--mqtt-ca ca.pem --mqtt-password-file right --mqtt-cert car.pem --mqtt-key car.key"
    assert connect(options, "require_certificate true").returncode == 0


@pytest.mark.parametrize(
    ("options", "host", "setting", "cause"),
    [
        ("--mqtt-password-file right", "127.0.0.1", "", "not from a trusted CA"),
        ("--mqtt-ca other.pem --mqtt-password-file right", "127.0.0.1", "", "not from a trusted CA"),
        ("--mqtt-ca ca.pem --mqtt-password-file right", "localhost", "", "for another host name"),
        ("--mqtt-ca ca.pem --mqtt-password-file wrong", "127.0.0.1", "", "refused the login"),
        ("--mqtt-ca ca.pem --mqtt-password-file right", "127.0.0.1", "require_certificate true", "--mqtt-cert"),
    ],
)
def test_refusal_is_named(connect, options, host, setting, cause):
    done = connect(options, setting, host=host)
    assert (done.returncode, cause in done.stderr) == (1, True), done.stderr


def test_plain_mqtt_to_a_tls_port_hints_at_mqtts(keys, start_mosquitto, run_command, steady_trip):
    broker = start_mosquitto(f"certfile {keys}/broker.pem", f"keyfile {keys}/broker.key", "allow_anonymous true")
    done = run_command("--replay", steady_trip(range(5)), "--mqtt", broker.url)
    assert (done.returncode, "use mqtts://" in done.stderr) == (1, True), done.stderr


def test_fleet_answers_a_long_message_over_tls(keys, start_mosquitto, start_command, system_program, tmp_path):
    tls = (f"certfile {keys}/broker.pem", f"keyfile {keys}/broker.key")
    port = start_mosquitto(*tls, "allow_anonymous true", "max_queued_messages 0").port
    options = ("--mqtt-ca", keys / "ca.pem", "--state-dir", tmp_path / "fleet", "--http", 0, "--workers", 1)
    fleet = start_command("fleet", "--mqtt", f"mqtts://127.0.0.1:{port}", *options)
    next(line for line in fleet.stderr if "subscribed" in line)
    rows = [{"time_s": 1_700_000_000 + k, "voltage_v": 375 - k / 500, "current_a": -5 - k % 3} for k in range(2000)]
    address = ["-h", "127.0.0.1", "-p", str(port), "--cafile", keys / "ca.pem", "-q", "1"]
    publish, subscribe = (system_program(f"mosquitto_{kind}", "mosquitto-clients") for kind in ("pub", "sub"))
    listen = [subscribe, *address, "-t", "soc-stream/van/estimates", "-c", "-i", "listener", "-W", "30"]
    subprocess.run([*listen, "-E"], check=True)
    subprocess.run([publish, *address, "-t", "soc-stream/van/samples", "-s"], input=json.dumps(rows).encode())
    lines = subprocess.check_output([*listen, "-C", "2000"]).splitlines()
    assert [json.loads(line)["time"] for line in lines] == [row["time_s"] for row in rows]
