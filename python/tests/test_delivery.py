"""Getting events to logs that are down, refuse, lie or change their keys."""

import asyncio
import json
import ssl
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import cbor2
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from support import DEADLINE, OUTPUT, PROMPT, cli, wait_for

import tallylog


def answer(recorder, count=1):
    for _ in range(count):
        with recorder.attempt(PROMPT) as attempt:
            attempt.generate(OUTPUT)
    return attempt.id


def pem(key):
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def add_issuer(log, issuer, key):
    public = log.folder / "public.pem"
    form = serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    public.write_bytes(key.public_key().public_bytes(*form))
    log.admin("issuer", "add", issuer, "--key", public)


def signer_of(receipt):
    return cbor2.loads(cbor2.loads(receipt.receipt).value[0])[4].decode()


def test_receipts_are_kept_and_the_command_line_verifies_them(log, recorder):
    attempt = answer(recorder)
    log.check(recorder, ["GENERATE"])
    recorder.close()
    log.kill()
    receipts = log.recorder().receipts(attempt)
    assert [(r.event_type, r.url) for r in receipts] == [
        ("ATTEMPT", log.url),
        ("GENERATE", log.url),
    ]
    for receipt in receipts:
        (file := log.folder / "statement.cose").write_bytes(receipt.transparent_statement())
        report = json.loads(cli("verify", file, "--trust", log.trust, "--json"))
        assert (report["valid"], report["index"]) == (True, receipt.index)


def test_a_log_that_is_down_fails_no_request_and_loses_nothing(log, recorder):
    log.kill()
    answer(recorder, 600)
    wait_for(lambda: recorder.status()[0].error)
    assert not recorder.flush(0.1)
    [status] = recorder.status()
    assert (status.pending, status.refused) == (1200, 0)
    assert "ConnectError" in status.error
    log.start()
    log.check(recorder, ["GENERATE"] * 600)
    wait_for(lambda: recorder.status()[0].error is None)


def test_answers_that_settle_nothing_are_tried_again(log, relay):
    def half_later(statements):
        return [{"status": 429, "title": "Busy"}, *relay.forward(statements[1:])]

    faults = [
        lambda statements: (503, b"", {"Retry-After": "soon"}),
        lambda statements: (200, b"<html>Log in to this network</html>"),
        lambda statements: (404, cbor2.dumps({-1: "Not\x1b[2J Found"})),
        lambda statements: relay.forward(statements)[1:],
        lambda statements: [{"status": True} for _ in statements],
        half_later,
    ]
    relay.behave = lambda statements: (500, b"")
    recorder = log.recorder(url=relay.url)
    answer(recorder, 2)
    relay.behave = lambda statements: (faults.pop(0) if faults else relay.forward)(statements)
    log.check(recorder, ["GENERATE"] * 2)
    assert faults == []


def test_a_batch_that_is_too_large_is_halved(log, relay):
    def choosy(statements):
        too_large = len(statements) > 3 or any(b"huge" in statement for statement in statements)
        return (413, b"") if too_large else relay.forward(statements)

    relay.behave = choosy
    recorder = log.recorder(url=relay.url)
    with recorder.attempt(PROMPT) as attempt:
        attempt.deny(reason="huge")
    answer(recorder, 10)
    assert not recorder.flush(DEADLINE)
    assert [(e.attempt_id, e.event_type) for e in recorder.refused()] == [(attempt.id, "DENY")]
    assert log.outcomes() == [None] + ["GENERATE"] * 10
    log.audit("violated")
    relay.behave = relay.forward
    assert recorder.resend() == 1
    log.check(recorder, ["DENY huge"] + ["GENERATE"] * 10)


@pytest.mark.parametrize("restart", [False, True])
def test_refused_events_are_kept_reported_and_sent_again(log, caplog, restart):
    key = ec.generate_private_key(ec.SECP256R1())
    settings = {"issuer": "urn:acme:chat", "key": pem(key)}
    recorder = log.recorder(**settings)
    early = answer(recorder)
    assert not recorder.flush(DEADLINE)
    refused = recorder.refused()
    assert [e.event_type for e in refused if e.attempt_id == early] == ["ATTEMPT", "GENERATE"]
    assert refused[0].reason.startswith("Rejected (400)")
    wait_for(lambda: refused[0].reason in caplog.text)

    add_issuer(log, "urn:acme:chat", key)
    answer(recorder)
    assert not recorder.flush(DEADLINE)
    assert (recorder.status()[0].refused, log.outcomes()) == (2, ["GENERATE"])
    if restart:
        recorder.close()
        recorder = log.recorder(**settings)
    else:
        assert recorder.resend() == 2
    log.check(recorder, ["GENERATE"] * 2)
    assert recorder.refused() == []


def test_a_receipt_for_another_statement_is_not_taken(log, relay):
    relay.behave = lambda statements: (503, b"")
    recorder = log.recorder(url=relay.url)
    attempt = answer(recorder)
    relay.behave = lambda both: relay.forward(both)[::-1] if len(both) == 2 else (503, b"")
    assert not recorder.flush(DEADLINE)
    assert ["receipt does not verify" in e.reason for e in recorder.refused()] == [True, True]
    assert recorder.receipts(attempt) == []
    log.audit()


def test_receipts_of_another_log_are_not_taken_and_the_right_trust_file_mends_it(log, new_log):
    with log.recorder(trust=new_log().trust) as recorder:
        answer(recorder)
        assert not recorder.flush(DEADLINE)
        assert recorder.status()[0].refused == 2
    log.check(log.recorder(), ["GENERATE"])


def test_strict_mode_waits_for_the_receipt_or_does_not_start(log):
    async def enter(recorder):
        async with recorder.attempt(PROMPT) as attempt:
            assert len(recorder.receipts(attempt.id)) == 1
            await attempt.agenerate(OUTPUT)

    with log.recorder(strict=True, strict_timeout=DEADLINE) as recorder:
        with recorder.attempt(PROMPT) as attempt:
            assert len(recorder.receipts(attempt.id)) == 1
            attempt.generate(OUTPUT)
        asyncio.run(enter(recorder))
    log.kill()
    recorder = log.recorder(strict=True, strict_timeout=0.2)
    with pytest.raises(tallylog.NotRegisteredError, match=log.url), recorder.attempt(PROMPT):
        pytest.fail("the block ran")
    with pytest.raises(tallylog.NotRegisteredError):
        asyncio.run(enter(recorder))
    log.start()
    log.check(recorder, ["GENERATE"] * 2 + ["ERROR not_registered"] * 2)


def test_strict_mode_names_the_logs_refusal(log):
    recorder = log.recorder(issuer="urn:unknown", strict=True, strict_timeout=DEADLINE)
    with pytest.raises(tallylog.NotRegisteredError, match="Rejected"):
        answer(recorder)
    log.audit("empty")


def test_mirrors_get_every_event_and_do_not_wait_for_each_other(log, new_log):
    mirror, key = new_log(), ed25519.Ed25519PrivateKey.generate()
    for each in (log, mirror):
        add_issuer(each, "urn:acme:chat", key)
    settings = {"issuer": "urn:acme:chat", "key": pem(key)}
    with log.recorder(**settings) as before_the_mirror:
        answer(before_the_mirror)
    recorder = log.recorder(**settings, mirrors={mirror.url: mirror.trust})
    separate = mirror.recorder()
    log.kill()
    attempt = answer(recorder)
    wait_for(lambda: mirror.outcomes() == ["GENERATE"] * 2)
    assert not recorder.flush(0.1)
    answer(separate)
    log.start()
    log.check(recorder, ["GENERATE"] * 2)
    mirror.check(separate, ["GENERATE"] * 3)
    assert [r.url for r in recorder.receipts(attempt)] == [log.url] * 2 + [mirror.url] * 2


def test_every_kind_of_key_signs(log):
    keys = [ec.generate_private_key(curve()) for curve in (ec.SECP384R1, ec.SECP521R1)]
    keys += [ed25519.Ed25519PrivateKey.generate(), rsa.generate_private_key(65537, 2048)]
    for number, key in enumerate(keys):
        add_issuer(log, f"urn:é:{number}", key)
        outbox = log.folder / f"outbox-{number}"
        recorder = log.recorder(issuer=f"urn:é:{number}", key=pem(key), outbox=outbox)
        attempt = answer(recorder)
        assert recorder.flush(DEADLINE), recorder.refused()
        kid = cbor2.loads(cbor2.loads(recorder.receipts(attempt)[0].statement).value[0])[4]
        assert kid.decode() in log.admin("issuer", "list", "--json")
    log.check(recorder, ["GENERATE"] * 4)


def test_the_first_trust_file_lasts_through_rotation_and_learns_of_revocation(log, relay):
    memory = {}

    def remembering(statements):
        results = relay.forward(statements)
        memory.update(zip(statements, results, strict=True))
        return results

    relay.behave = remembering
    recorder = log.recorder(url=relay.url)
    first = answer(recorder)
    assert recorder.flush(DEADLINE)
    old_key, stale = signer_of(recorder.receipts(first)[0]), dict(memory)
    log.admin("key", "rotate")
    second = answer(recorder)
    assert recorder.flush(DEADLINE)
    assert signer_of(recorder.receipts(second)[0]) != old_key
    assert signer_of(recorder.receipts(first)[0]) == old_key

    # Whoever holds the revoked key offers its receipts again, without the news of the revocation.
    cli("key", "revoke", "--data", log.data, "--url", log.url, "--", old_key)
    relay.behave = lambda batch: [stale.get(s) or relay.forward([s])[0] for s in batch]
    answer(recorder)
    assert not recorder.flush(DEADLINE)
    recorder.close()
    recorder = log.recorder(url=relay.url)
    assert not recorder.flush(DEADLINE)
    assert ["is revoked" in event.reason for event in recorder.refused()] == [True, True]
    assert recorder.receipts(first) == []

    relay.behave = relay.forward
    recorder.resend()
    log.check(recorder, ["GENERATE"] * 3)
    assert signer_of(recorder.receipts(first)[0]) != old_key


def test_a_path_and_a_password_in_the_url_are_used_and_not_shown(log, relay):
    recorder = log.recorder(url=relay.url.replace("//", "//user:hunter2@") + "/logs/one/")
    answer(recorder)
    log.check(recorder, ["GENERATE"])
    path, headers = relay.requests[0]
    assert (path, headers["Authorization"]) == ("/logs/one/entries/batch", "Basic dXNlcjpodW50ZXIy")
    assert recorder.status()[0].url == f"{relay.url}/logs/one"


def test_https_needs_a_trusted_certificate(log, relay):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name, day = x509.Name.from_rfc4514_string("CN=relay"), timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    address = x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))])
    certificate = builder.add_extension(address, critical=False).sign(key, hashes.SHA256())
    file = log.folder / "relay.pem"
    file.write_bytes(certificate.public_bytes(serialization.Encoding.PEM) + pem(key))
    serving = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    serving.load_cert_chain(file)
    relay.socket = serving.wrap_socket(relay.socket, server_side=True)
    url = relay.url.replace("http", "https")
    with log.recorder(url=url) as recorder:
        answer(recorder)
        assert "CERTIFICATE_VERIFY_FAILED" in wait_for(lambda: recorder.status()[0].error)
    log.check(log.recorder(url=url, tls=ssl.create_default_context(cafile=file)), ["GENERATE"])


def test_pruning_spares_what_is_new_open_or_unsent(log, recorder):
    old = answer(recorder, 3)
    with recorder.attempt(PROMPT) as held:
        held.defer()
    assert recorder.flush(DEADLINE)
    log.kill()
    answer(recorder, 2)
    assert recorder.prune(timedelta(days=1)) == 0
    assert recorder.prune(timedelta(days=-1)) == 3
    assert recorder.receipts(old) == []
    log.start()
    recorder.resume(held.id).generate(OUTPUT)
    assert recorder.flush(DEADLINE)
    assert recorder.prune(timedelta(days=-1)) == 2
    answer(recorder)
    log.check(recorder, ["GENERATE"] * 7)
