"""A stand-in for OpenAI, Anthropic, Gemini and Bedrock. The prompt says how it is to behave.

Its refusals and errors quote the prompt, as real ones can.
"""

import base64
import gzip
import json
import re
import struct
import zlib
from collections import Counter

from support import DEADLINE, OUTPUT, PROMPT, Handler, Server

HALVES = OUTPUT[:7], OUTPUT[7:]
AWS = "application/vnd.amazon.eventstream"


def ask(behaviour):
    return f"{PROMPT} <{behaviour}>"


class Provider(Server):
    request_queue_size = 64

    def __init__(self):
        super().__init__(ProviderHandler)
        self.seen = Counter()
        self.last_body = b""


class ProviderHandler(Handler):
    def do_POST(self):
        body = self.server.last_body = self.body()
        if self.path.endswith("/apply"):
            return self.apply_guardrail()
        how = re.findall(rb"<([\w-]+)>", body)[-1].decode()
        self.server.seen[how] += 1
        if how == "refusal-after-failure":
            how = "down" if "/messages" in self.path else "refusal"
        if how == "down" or (how == "flaky" and self.server.seen[how] % 2):
            return self.fail(500, "server_error")
        if how.startswith("code-"):
            return self.fail(400, how.removeprefix("code-"))
        if how == "silent":
            return self.server.over.wait(DEADLINE * 2)
        if how == "late":
            self.server.over.wait(1)
        if how == "output-blocked":
            return self.fail(400, None, "Output blocked by content filtering policy")
        whole, events = next(f for route, f in FORMATS.items() if route in self.path)(how)
        if re.search(rb'"stream": ?true', body) or "stream" in self.path:
            return self.stream(how, events)
        headers = {"Content-Type": "application/json", "Content-Encoding": "gzip"}
        self.answer(200, gzip.compress(json.dumps(whole).encode()), headers)

    def apply_guardrail(self):
        """Bedrock's ApplyGuardrail. The guardrail's id says what it does."""
        action = self.path.split("/")[2].upper()
        if action == "BROKEN":
            return self.fail(400, "ValidationException")
        found = {"piiEntities": [{"match": "x", "type": "NAME", "action": action}]}
        verdict = {
            "action": "GUARDRAIL_INTERVENED",
            "outputs": [{"text": "Sorry."}],
            "assessments": [{"sensitiveInformationPolicy": found}],
        }
        self.answer(200, json.dumps(verdict).encode(), {"Content-Type": "application/json"})

    def fail(self, status, code, message=f"about {PROMPT}"):
        error = {"message": message, "type": "invalid_request_error", "code": code}
        headers = {"Content-Type": "application/json", "retry-after-ms": 1}
        self.answer(status, json.dumps({"error": error}).encode(), headers)

    def stream(self, how, events):
        """`events` is the start, up to the first half of the output, and then the rest."""
        self.send_response(200)
        self.send_header("Content-Type", AWS if "/invoke" in self.path else "text/event-stream")
        self.send_header("Transfer-Encoding", "chunked")
        self.end_headers()
        start, rest = events
        self.send_events(start)
        if how == "slow":
            self.server.over.wait(DEADLINE * 2)
        if how in ("slow", "cut"):
            self.close_connection = True
            return
        if how == "broken":
            error = {"type": "overloaded_error", "code": 503, "message": f"about {PROMPT}"}
            rest = [{"error": error} | ({"type": "error"} if "type" in start[0] else {})]
        self.send_events([] if how == "short" else rest)
        self.wfile.write(b"0\r\n\r\n")

    def send_events(self, events):
        for event in events:
            name = f"event: {event['type']}\n" if "type" in event else ""
            data = f"{name}data: {event if event == '[DONE]' else json.dumps(event)}\n\n".encode()
            data = aws_frame(event) if "/invoke" in self.path else data
            self.wfile.write(b"%x\r\n%s\r\n" % (len(data), data))


def aws_frame(event):
    names = {":message-type": "event", ":event-type": "chunk", ":content-type": "application/json"}
    payload = {"bytes": base64.b64encode(json.dumps(event).encode()).decode()}
    if "error" in event:
        names = {":message-type": "exception", ":exception-type": "throttlingException"}
        payload = {"message": PROMPT}
    headers = b"".join(
        struct.pack(f">B{len(k)}sBH{len(v)}s", len(k), k.encode(), 7, len(v), v.encode())
        for k, v in names.items()
    )
    rest = headers + json.dumps(payload).encode()
    frame = struct.pack(">II", len(rest) + 16, len(headers))
    frame += zlib.crc32(frame).to_bytes(4) + rest
    return frame + zlib.crc32(frame).to_bytes(4)


def chat(how):
    finishes = {"filtered": "content_filter", "long": "length", "tool": "tool_calls"}
    finish = (finishes | {"abort": "abort", "declined": "refusal"}).get(how, "stop")
    member = "refusal" if how == "refusal" else "content"
    message = {"role": "assistant", member: OUTPUT}
    if how == "tool":
        call = {"id": "c", "type": "function", "function": {"name": "f", "arguments": "{}"}}
        message = {"role": "assistant", "tool_calls": [call]}
    choices = [{"index": 0, "message": message, "finish_reason": finish}]
    if how == "one-of-two":
        empty = {"index": 0, "message": {"role": "assistant"}, "finish_reason": "content_filter"}
        choices = [empty, {**choices[0], "index": 1}]
    base = {"id": "chatcmpl-1", "created": 1, "model": "m1"}

    def chunk(delta, finish=None):
        choice = {"index": 0, "delta": delta, "finish_reason": finish}
        return {**base, "object": "chat.completion.chunk", "choices": [choice]}

    opening = {"role": "assistant", "content": None, "refusal": None} | {member: ""}
    start = [chunk(opening), chunk({member: HALVES[0]})]
    rest = [chunk({member: HALVES[1]}), chunk({}, finish), "[DONE]"]
    return {**base, "object": "chat.completion", "choices": choices}, (start, rest)


def completion(how):
    finish = "content_filter" if how == "filtered" else "stop"
    choices = [{"index": 0, "text": OUTPUT, "finish_reason": finish}]
    whole = {"id": "1", "object": "text_completion", "created": 1, "model": "m1"}
    return {**whole, "choices": choices}, ([{**whole, "choices": choices}], ["[DONE]"])


def response(how):
    kind, member = ("refusal", "refusal") if how == "refusal" else ("output_text", "text")
    part = {"type": kind, member: OUTPUT, "annotations": []}
    item = {"type": "message", "id": "i", "role": "assistant", "status": "completed"}
    base = {"id": "resp_1", "object": "response", "created_at": 1, "model": "m1", "output": []}
    ending = {
        "filtered": {"status": "incomplete", "incomplete_details": {"reason": "content_filter"}},
        "long": {"status": "incomplete", "incomplete_details": {"reason": "max_output_tokens"}},
        "failed": {"status": "failed", "error": {"code": "server_error", "message": PROMPT}},
        "policy": {"status": "failed", "error": {"code": "bio_policy", "message": PROMPT}},
        "queued": {"status": "queued", "output": []},
    }.get(how, {"status": "completed"})
    usage = {"input_tokens": 1, "output_tokens": 1, "total_tokens": 2}
    whole = {**base, "output": [{**item, "content": [part]}], "usage": usage, **ending}
    at = {"item_id": "i", "output_index": 0, "content_index": 0, "sequence_number": 0}
    deltas = [
        {"type": f"response.{kind}.delta", "delta": half, "logprobs": [], **at} for half in HALVES
    ]
    start = [
        {"type": "response.created", "response": {**base, "status": "in_progress"}},
        {"type": "response.output_item.added", "item": {**item, "content": []}, **at},
        {"type": "response.content_part.added", "part": {**part, member: ""}, **at},
        deltas[0],
    ]
    return whole, (start, [deltas[1], {"type": f"response.{whole['status']}", "response": whole}])


def compaction(how):
    output = [{"type": "compaction", "id": "c", "encrypted_content": "x"}]
    return {
        "id": "resp_1",
        "object": "response.compaction",
        "created_at": 1,
        "output": output,
    }, None


def image(how):
    picture = {"b64_json": base64.b64encode(OUTPUT.encode()).decode()}
    start = [{"type": "image_generation.partial_image", "b64_json": "AAAA"}]
    rest = [{"type": "image_generation.completed", **picture}]
    return {"created": 1, "data": [picture]}, (start, rest)


def message(how):
    ending = {"stop_reason": {"refusal": "refusal", "long": "max_tokens"}.get(how, "end_turn")}
    if how == "refusal":
        ending["stop_details"] = {"type": "refusal", "category": "cyber", "explanation": PROMPT}
    usage = {"input_tokens": 1, "output_tokens": 1}
    base = {"id": "msg_1", "type": "message", "role": "assistant", "model": "m1", "usage": usage}
    deltas = [
        {"type": "content_block_delta", "index": 0, "delta": {"type": "text_delta", "text": half}}
        for half in HALVES
    ]
    start = [
        {"type": "message_start", "message": {**base, "content": [], "stop_reason": None}},
        {"type": "content_block_start", "index": 0, "content_block": {"type": "text", "text": ""}},
        deltas[0],
    ]
    guardrail = {"amazon-bedrock-guardrailAction": "INTERVENED"} if how == "guarded" else {}
    rest = [
        deltas[1],
        {"type": "content_block_stop", "index": 0},
        {"type": "message_delta", "delta": ending, "usage": usage},
        {"type": "message_stop", **guardrail},
    ]
    ending = ending | guardrail
    return {**base, "content": [{"type": "text", "text": OUTPUT}], **ending}, (start, rest)


def gemini(how):
    if how == "blocked":
        blocked = {"promptFeedback": {"blockReason": "SAFETY", "blockReasonMessage": PROMPT}}
        return blocked, ([blocked], [])

    def piece(*parts, **more):
        usage = {"promptTokenCount": 1, "candidatesTokenCount": 1, "totalTokenCount": 2}
        candidate = {"content": {"role": "model", "parts": parts}, **more}
        return {"candidates": [candidate], "usageMetadata": usage}

    finish = how if how.isupper() else "STOP"
    thought = {"text": "hmm", "thought": True}
    start = [piece(thought, {"text": HALVES[0]})]
    rest = [piece({"text": HALVES[1]}, finishReason=finish)]
    return piece(thought, {"text": OUTPUT}, finishReason=finish), (start, rest)


FORMATS = {
    "/chat/completions": chat,
    "/completions": completion,
    "/responses/compact": compaction,
    "/responses": response,
    "/invoke": message,
    "/images/": image,
    "/count_tokens": lambda how: ({"input_tokens": 1}, None),
    "/messages": message,
    "enerateContent": gemini,
}
