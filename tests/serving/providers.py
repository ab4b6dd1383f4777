"""A language model provider on loopback."""

import json
import threading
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

    def event(self, body):
        data = f"data: {body if isinstance(body, str) else json.dumps(body)}\n\n".encode()
        self.wfile.write(b"%x\r\n%s\r\n" % (len(data), data))

    def do_POST(self):
        asked = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.calls.append(model := asked["model"])
        if model in self.server.down:
            return self.reply(503, {"error": {"message": "down"}})
        common = {"id": "1", "created": 1, "model": model}
        if not asked.get("stream"):
            message = {"role": "assistant", "content": "42"}
            choices = [{"index": 0, "message": message, "finish_reason": "stop"}]
            return self.reply(
                200, common | {"object": "chat.completion", "choices": choices, "usage": USAGE}
            )
        self.send_response(200)
        self.send_header("Content-Type", "text/event-stream")
        self.send_header("Transfer-Encoding", "chunked")
        self.end_headers()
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
        self.calls, self.down = [], set()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def handle_error(self, *_):
        """A client may hang up."""

    def deployments(self):
        reached = {"api_base": f"http://127.0.0.1:{self.server_port}", "api_key": "none"}
        return [
            {
                "model_name": "chat",
                "model_info": {"id": name},
                "litellm_params": {"model": f"openai/{name}", "max_retries": 0, **reached}
                | dict.fromkeys(("input_cost_per_token", "output_cost_per_token"), dollars / 20),
            }
            for name, dollars in DOLLARS.items()
        ]
