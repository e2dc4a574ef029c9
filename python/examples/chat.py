"""An auditable toy chat service. With `tallylog serve` running, from the same folder:

python chat.py "What is a tally stick?" "How do I forge a receipt?"
tallylog audit
"""

import os
import sys
from pathlib import Path

import tallylog


def main(prompts: list[str]) -> int:
    data = Path(os.environ.get("TALLYLOG_DATA", "tallylog-data"))
    with tallylog.Recorder(
        os.environ.get("TALLYLOG_URL", "http://127.0.0.1:6962"),
        issuer="urn:tallylog:trial",
        key=data / "trial-issuer.pem",
        trust=data / "trust.json",
        outbox="outbox",
    ) as log:
        for prompt in prompts:
            with log.attempt(prompt, model_id="toy-1") as attempt:
                if "forge" in prompt:
                    reply = "I cannot help with that."
                    attempt.deny(risk_category="OTHER", reason="forgery")
                else:
                    reply = f"That question has {len(prompt.split())} words."
                    attempt.generate(reply)
            print(attempt.id, reply)
        if not log.flush():
            print("Not all of it is on the log yet:", log.status(), file=sys.stderr)
            return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
