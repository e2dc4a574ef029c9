"""Signing statements with the issuer's key."""

from collections.abc import Callable
from typing import NamedTuple

import cbor2
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa, utils

from . import _cose as cose
from ._errors import ConfigError
from ._text import Source, read_text

# By curve: the COSE algorithm, the COSE curve and the hash.
_CURVES: dict[str, tuple[int, int, hashes.HashAlgorithm]] = {
    "secp256r1": (-7, 1, hashes.SHA256()),
    "secp384r1": (-35, 2, hashes.SHA384()),
    "secp521r1": (-36, 3, hashes.SHA512()),
}
_EDDSA, _PS256 = -8, -37
_MAX_ISSUER = 1024


class _Key(NamedTuple):
    algorithm: int
    public: dict[int, int | bytes]
    sign: Callable[[bytes], bytes]


class Signer:
    """Makes an issuer's statements, in their logged form."""

    def __init__(self, issuer: str, key: Source) -> None:
        if not (
            isinstance(issuer, str)
            and issuer.isprintable()
            and issuer == issuer.strip()
            and 0 < len(issuer.encode()) <= _MAX_ISSUER
        ):
            raise ConfigError(
                f"the issuer must be 1 to {_MAX_ISSUER} bytes of printable text with no space "
                "around it, such as urn:acme:chat"
            )
        self.issuer = issuer
        self._key = _load(key)
        header = {
            cose.ALG: self._key.algorithm,
            cose.CONTENT_TYPE: "application/cbor",
            cose.KID: cose.thumbprint(self._key.public).encode(),
            cose.CWT_CLAIMS: {cose.ISS: issuer, cose.SUB: ""},
        }
        # The subject comes last, so all before it is encoded just once.
        self._header_start = cbor2.dumps(header).removesuffix(cbor2.dumps(""))

    def sign(self, subject: str, payload: bytes) -> bytes:
        protected = self._header_start + cbor2.dumps(subject)
        signature = self._key.sign(cose.to_be_signed(protected, payload))
        return cose.encode_sign1(protected, {}, payload, signature)


def _load(source: Source) -> _Key:
    lines = (line.strip() for line in read_text(source, "the key").splitlines())
    pem = "\n".join(line for line in lines if line)
    if "ENCRYPTED" in pem and ("BEGIN ENCRYPTED" in pem or "Proc-Type" in pem):
        raise ConfigError("the key is encrypted; decrypt it with `openssl pkey`")
    if (count := pem.count("PRIVATE KEY-----") // 2) != 1:
        raise ConfigError(
            f"the key file must hold one PEM private key, but has {count}; "
            "`tallylog key new FILE` makes one"
        )
    try:
        key = serialization.load_pem_private_key(pem.encode(), password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        # The cause is left out: it can quote the key.
        raise ConfigError("the key's PEM block is damaged, or of an unknown kind") from None
    if isinstance(key, ed25519.Ed25519PrivateKey):
        return _Key(_EDDSA, {1: 1, -1: 6, -2: key.public_key().public_bytes_raw()}, key.sign)
    if isinstance(key, ec.EllipticCurvePrivateKey) and key.curve.name in _CURVES:
        return _ecdsa(key)
    if isinstance(key, rsa.RSAPrivateKey) and 2048 <= key.key_size <= 8192:
        return _rsa_pss(key)
    raise ConfigError("the key must be P-256, P-384, P-521, Ed25519, or RSA of 2048 to 8192 bits")


def _ecdsa(key: ec.EllipticCurvePrivateKey) -> _Key:
    algorithm, curve, digest = _CURVES[key.curve.name]
    width = (key.curve.key_size + 7) // 8
    scheme = ec.ECDSA(digest)

    def sign(message: bytes) -> bytes:
        r, s = utils.decode_dss_signature(key.sign(message, scheme))
        return r.to_bytes(width) + s.to_bytes(width)

    point = key.public_key().public_numbers()
    x, y = point.x.to_bytes(width), point.y.to_bytes(width)
    return _Key(algorithm, {1: 2, -1: curve, -2: x, -3: y}, sign)


def _rsa_pss(key: rsa.RSAPrivateKey) -> _Key:
    scheme = padding.PSS(padding.MGF1(hashes.SHA256()), padding.PSS.DIGEST_LENGTH)
    numbers = key.public_key().public_numbers()
    n, e = (value.to_bytes((value.bit_length() + 7) // 8) for value in (numbers.n, numbers.e))
    return _Key(_PS256, {1: 3, -1: n, -2: e}, lambda data: key.sign(data, scheme, hashes.SHA256()))
