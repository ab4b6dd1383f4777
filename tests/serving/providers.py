"""A language model provider on loopback, which keeps its own bill."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

USAGE = {"prompt_tokens": 10, "completion_tokens": 10, "total_tokens": 20}
DOLLARS = {"small": 0.02, "large": 0.2}


class Answers(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def log_message(self, *_):
        pass

    def reply(self, status, body):
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(data := json.dumps(body).encode())))
        self.end_headers()
        self.wfile.write(data)

    def event(self, body, name=""):
        data = f"{name}data: {body if isinstance(body, str) else json.dumps(body)}\n\n".encode()
        self.wfile.write(b"%x\r\n%s\r\n" % (len(data), data))

    def start_stream(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/event-stream")
        self.send_header("Transfer-Encoding", "chunked")
        self.end_headers()

    def other_api(self, asked, is_responses):
        usage, model = {"input_tokens": 10, "output_tokens": 10, "total_tokens": 20}, asked["model"]
        part = {"type": "output_text" if is_responses else "text", "text": "42", "annotations": []}
        body = {"id": "m", "type": "message", "role": "assistant", "content": [part]}
        if is_responses:
            body = {"id": "r", "object": "response", "created_at": 1, "output": [body]}
        body |= {"model": model, "usage": usage, "status": "completed", "stop_reason": "end_turn"}
        if not asked.get("stream"):
            return self.reply(200, body)
        events = [
            {"type": f"response.{step}", "response": body} for step in ("created", "completed")
        ]
        if not is_responses:
            events = [
                {"type": "message_start", "message": body | {"content": []}},
                {"type": "message_delta", "delta": {"stop_reason": "end_turn"}, "usage": usage},
                {"type": "message_stop"},
            ]
        self.start_stream()
        for event in events:
            self.event(event, f"event: {event['type']}\n")
        return self.wfile.write(b"0\r\n\r\n")

    def do_POST(self):
        asked = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.calls.append(model := asked["model"])
        if model in self.server.down:
            return self.reply(503, {"error": {"message": "down"}})
        text = json.dumps(asked)
        if status := next((code for code in (400, 429) if f"answer {code}" in text), None):
            return self.reply(status, {"error": {"message": "no"}})
        self.server.bill.append(DOLLARS[model])
        if "slowly" in text:
            time.sleep(0.3)
        if self.path.endswith(("responses", "messages")):
            return self.other_api(asked, self.path.endswith("responses"))
        common = {"id": "1", "created": 1, "model": model}
        if not asked.get("stream"):
            message = {"role": "assistant", "content": "42"}
            choices = [{"index": 0, "message": message, "finish_reason": "stop"}]
            return self.reply(
                200, common | {"object": "chat.completion", "choices": choices, "usage": USAGE}
            )
        self.start_stream()
        common["object"] = "chat.completion.chunk"
        for _ in range(3):
            self.event(common | {"choices": [{"index": 0, "delta": {"content": "word "}}]})
        self.close_connection = True
        if asked["messages"][-1]["content"] != "break":
            self.event(common | {"choices": [{"index": 0, "delta": {}, "finish_reason": "stop"}]})
            self.event(common | {"choices": [], "usage": USAGE})
            self.event("[DONE]")
            self.wfile.write(b"0\r\n\r\n")
        return None


class Provider(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Answers)
        self.calls, self.bill, self.down = [], [], set()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def handle_error(self, *_):
        """A client may hang up."""

    def deployments(self, group="chat", maker="openai", prefix=""):
        reached = {"api_base": f"http://127.0.0.1:{self.server_port}", "api_key": "none"}
        return [
            {
                "model_name": group,
                "model_info": {"id": prefix + name},
                "litellm_params": {"model": f"{maker}/{name}", "max_retries": 0, **reached}
                | dict.fromkeys(("input_cost_per_token", "output_cost_per_token"), dollars / 20),
            }
            for name, dollars in DOLLARS.items()
        ]
