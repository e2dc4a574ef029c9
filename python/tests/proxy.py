"""Runs a LiteLLM proxy on an inherited socket. It can reach nothing but loopback."""

import os
import sys


def stay_on_loopback(event, arguments):
    if event == "socket.connect" and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    elif event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = arguments[0]
    else:
        return
    if host not in ("127.0.0.1", b"127.0.0.1"):
        print(f"TRIED TO REACH {host}", file=sys.stderr, flush=True)
        raise OSError("this proxy stays on loopback")


if __name__ == "__main__":
    sys.addaudithook(stay_on_loopback)
    for table in ("MODEL_COST_MAP", "ANTHROPIC_BETA_HEADERS", "BLOG_POSTS", "POLICY_TEMPLATES"):
        os.environ[f"LITELLM_LOCAL_{table}"] = "True"
    # Outside production mode, LiteLLM loads any .env file that it finds.
    os.environ |= {"LITELLM_MODE": "PRODUCTION", "CONFIG_FILE_PATH": sys.argv[1]}

    import uvicorn

    # uvloop's sockets would go past the audit hook.
    uvicorn.run("litellm.proxy.proxy_server:app", fd=int(sys.argv[2]), loop="asyncio")
