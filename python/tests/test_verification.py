"""Each check of a receipt fails for a forgery. The forger here holds the log's keys."""

import base64
import json
import random
from hashlib import sha256

import cbor2
import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, utils

from tallylog import ConfigError, VerificationError
from tallylog._receipts import Verifier
from tallylog._trust import Trust

RECEIPT, OPERATOR, NEW, STRANGER = (ec.derive_private_key(n, ec.SECP256R1()) for n in (2, 3, 4, 5))
STATEMENTS = [bytes([number]) for number in range(20)]


def b64(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def jwk(key, role="receipt", status="active"):
    point = key.public_key().public_numbers()
    x, y = point.x.to_bytes(32), point.y.to_bytes(32)
    kid = b64(sha256(cbor2.dumps({1: 2, -1: 1, -2: x, -3: y})).digest())
    members = {"kty": "EC", "crv": "P-256", "x": b64(x), "y": b64(y)}
    return {"role": role, "status": status, "kid": kid, **members}


GATEWAY = {"role": "gateway", "kty": "OKP", "crv": "Ed25519", "x": b64(bytes(32))}
OTHERS = [GATEWAY, jwk(OPERATOR, "operator")]
ROTATED = [*OTHERS, jwk(RECEIPT, status="retired"), jwk(NEW)]
REVOKED = [*OTHERS, jwk(RECEIPT, status="revoked"), jwk(NEW)]


def trust(**changes):
    file = {"origin": "log", "checkpoint_key": "c", "policy_sequence": 0}
    return Trust.load(json.dumps({**file, "keys": [*OTHERS, jwk(RECEIPT)], **changes}).encode())


def sign1(key, header, unprotected, signed, payload):
    protected = cbor2.dumps({1: -7, 4: jwk(key)["kid"].encode(), **header})
    message = cbor2.dumps(["Signature1", protected, b"", signed])
    r, s = utils.decode_dss_signature(key.sign(message, ec.ECDSA(hashes.SHA256())))
    signature = r.to_bytes(32) + s.to_bytes(32)
    return cbor2.dumps(cbor2.CBORTag(18, [protected, unprotected, payload, signature]))


def tree(statements, index):
    """The root and an inclusion path, by the recursive definition of RFC 6962, section 2.1."""
    if len(statements) == 1:
        return sha256(b"\0" + sha256(statements[0]).digest()).digest(), []
    half = 1 << (len(statements) - 1).bit_length() - 1
    left, left_path = tree(statements[:half], index)
    right, right_path = tree(statements[half:], index - half)
    path = [*left_path, right] if index < half else [*right_path, left]
    return sha256(b"\1" + left + right).digest(), path


def receipt(size=7, index=2, key=RECEIPT, header=(), changes=(), proof=None, root=None, body=None):
    signed, path = tree(STATEMENTS[:size], index)
    header = {15: {1: "log", 2: "log", 6: 1}, 395: 1, "tree-size": size, "policy-entry": 0} | dict(
        header
    )
    proofs = {-1: [cbor2.dumps(proof(path) if proof else [size, index, path])]}
    unprotected = {396: proofs, "root": root or signed, "key-changes": list(changes)}
    return sign1(key, header, unprotected, signed, body)


def change(keys, sequence=1, key=OPERATOR, header=(), checkpoint_key="c", version=1):
    log = {"checkpoint_key": checkpoint_key, "keys": keys}
    payload = json.dumps({"version": version, "sequence": sequence, "log": log}).encode()
    header = {3: "application/vnd.tallylog.policy+json", 15: {1: "log", 2: "policy"}} | dict(header)
    return sign1(key, header, {}, payload, payload)


def test_every_entry_of_every_small_tree_verifies():
    verifier = Verifier(trust())
    for size in range(1, len(STATEMENTS)):
        for index in range(size):
            assert verifier.verify(STATEMENTS[index], receipt(size, index)).entry == index


FORGERIES = {
    "tree type": receipt(header={395: 2}),
    "from log other": receipt(header={15: {1: "other"}}),
    "type must be": receipt(header={395: True}),
    "iat must": receipt(header={15: {1: "log", 6: cbor2.CBORTag(1, 1.5)}}),
    "policy-entry must": receipt(header={"policy-entry": -1}),
    "neither an integer": receipt(header={15: {True: "log", 6: 1}}),
    "not valid CBOR": receipt().replace(b"\xa3\x19\x01\x8c", b"\xa4\x64root\x40\x19\x01\x8c"),
    "the log's sig": receipt(header={1: -7.0}),
    "another size": receipt(header={"tree-size": 8}),
    "tree-size must": receipt(header={"tree-size": None}),
    "outside the tree": receipt(proof=lambda path: [7, 7, path]),
    "too many": receipt(proof=lambda path: [7, 2, [*path, bytes(32)]]),
    "too few": receipt(proof=lambda path: [7, 2, path[:-1]]),
    "not 32 bytes": receipt(proof=lambda path: [7, 2, [b"x", *path[1:]]]),
    "exactly one proof": receipt(proof=lambda path: [7, 2, *path]),
    "does not lead": receipt(proof=lambda path: [7, 3, path]),
    "to its root": receipt(root=bytes(32)),
    "from this statement": receipt(body=bytes(32)),
    "not a receipt key": receipt(key=STRANGER),
    "receipt key in the": receipt(key=OPERATOR),
    "signature does not": receipt(key=STRANGER, header={4: jwk(RECEIPT)["kid"].encode()}),
    "log's signature": receipt(header={1: -35}),
    "one CBOR item": receipt() + b"\0",
    "is revoked": receipt(changes=[change(REVOKED)]),
    "operator key": receipt(key=NEW, changes=[change(ROTATED, key=RECEIPT)]),
    "another log": receipt(changes=[change(ROTATED, header={15: {1: "x", 2: "policy"}})]),
    "not a policy": receipt(changes=[change(ROTATED, header={3: "application/json"})]),
    "cannot read": receipt(changes=[change(ROTATED, version=2)]),
    "checkpoint key": receipt(changes=[change(ROTATED, checkpoint_key="d")]),
    "drops key": receipt(key=NEW, changes=[change([*OTHERS, jwk(NEW)])]),
    "back into use": receipt(changes=[change(REVOKED), change(ROTATED, sequence=2)]),
    "one active": receipt(changes=[change([*OTHERS, jwk(RECEIPT), jwk(NEW)])]),
}


@pytest.mark.parametrize("cause", FORGERIES)
def test_a_forgery_fails(cause):
    verifier = Verifier(trust())
    verifier.verify(STATEMENTS[2], receipt())
    with pytest.raises(VerificationError, match=cause):
        verifier.verify(STATEMENTS[2], FORGERIES[cause])


def test_a_new_operator_key_is_followed_and_the_old_one_counts_no_more():
    handed_over = [GATEWAY, jwk(OPERATOR, "operator", "retired"), jwk(STRANGER, "operator")]
    first = change([*handed_over, jwk(RECEIPT)])
    keys = [*handed_over, jwk(RECEIPT, status="retired"), jwk(NEW)]
    good, bad = (
        receipt(key=NEW, changes=[first, change(keys, 5, k)]) for k in (STRANGER, OPERATOR)
    )
    assert Verifier(trust()).verify(STATEMENTS[2], good).kid == jwk(NEW)["kid"]
    with pytest.raises(VerificationError, match="operator key"):
        Verifier(trust()).verify(STATEMENTS[2], bad)


def test_a_revocation_is_not_undone_by_an_older_receipt():
    verifier, old = Verifier(trust()), receipt(changes=[change(ROTATED)])
    verifier.verify(STATEMENTS[2], old)
    verifier.verify(STATEMENTS[2], receipt(key=NEW, changes=[change(REVOKED, sequence=2)]))
    listed = Verifier(trust(keys=ROTATED, policy_sequence=1, revoked=[jwk(RECEIPT)["kid"]]))
    for knowing in (verifier, listed):
        with pytest.raises(VerificationError, match="revoked"):
            knowing.verify(STATEMENTS[2], old)


def test_a_damaged_receipt_fails_cleanly():
    good, chance = receipt(key=NEW, changes=[change(ROTATED)]), random.Random(9)
    for at in range(len(good)):
        flipped = good[:at] + bytes([good[at] ^ 1 << chance.randrange(8)]) + good[at + 1 :]
        for damaged in (flipped, good[:at]):
            with pytest.raises(VerificationError):
                Verifier(trust()).verify(STATEMENTS[2], damaged)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"version": 2}, "version is not 1"),
        ({"origin": None}, "origin must"),
        ({"keys": OTHERS}, "one active receipt key"),
        ({"keys": [*OTHERS, jwk(RECEIPT), jwk(RECEIPT, status="retired")]}, "listed twice"),
        ({"keys": [*OTHERS, jwk(RECEIPT) | {"kid": "x"}]}, "thumbprint"),
        ({"keys": [*OTHERS, jwk(RECEIPT) | {"y": b64(bytes(32))}]}, "not a point"),
        ({"keys": [*OTHERS, jwk(RECEIPT) | {"x": "é"}]}, "32 bytes"),
        ({"keys": [*OTHERS, jwk(RECEIPT) | {"crv": "P-384"}]}, "must be P-256"),
        ({"keys": [*OTHERS, jwk(RECEIPT, status="REVOKED")]}, "unknown role or status"),
        ({"revoked": "a kid"}, "must be a list"),
    ],
)
def test_a_wrong_trust_file_is_refused(changes, cause):
    with pytest.raises(ConfigError, match=cause):
        trust(**changes)
