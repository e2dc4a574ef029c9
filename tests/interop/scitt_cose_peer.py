"""Signs statements and verifies receipts with PyPI's scitt-cose."""

import hashlib
import sys
from pathlib import Path

import scitt_cose


def sign(alg, key, issuer, out):
    statement = scitt_cose.build_signed_statement(
        b'{"signed": "elsewhere"}',
        alg=alg,
        private_key_pem=Path(key).read_bytes(),
        issuer=issuer,
        subject="interop",
        content_type="application/json",
        kid=b"a name of their own",
    )
    Path(out).write_bytes(statement)


def verify(statement, transparent, log_key):
    (receipt,) = scitt_cose.extract_receipts(Path(transparent).read_bytes())
    result = scitt_cose.verify_receipt(
        receipt,
        leaf_entry_hex=hashlib.sha256(Path(statement).read_bytes()).hexdigest(),
        log_public_key_pem=Path(log_key).read_bytes(),
    )
    if not result.ok:
        sys.exit(f"not verified: {result.errors}")
    print(f"entry {result.leaf_index} of {result.tree_size}")


if __name__ == "__main__":
    {"sign": sign, "verify": verify}[sys.argv[1]](*sys.argv[2:])
