"""A web service that routes prompts among language models under one monthly bill.

    pip install flask gunicorn
    gunicorn --workers 2 --bind 127.0.0.1:8000 --chdir examples web_service:app

POST {"id": "r1", "prompt": "..."} to /route, and call the model that it names. Then POST
{"id": "r1", "usd": 0.002} to /cost, and {"id": "r1", "score": 0.9} to /score whenever a judge or a
user has one. Any call may be repeated, and may reach any worker.
"""

import os
from typing import Any

from flask import Flask, abort, request

from cbwlc_torch import Bandit, BudgetExhausted, CbwlcError, StoreUnavailable

DOLLARS_A_TOKEN = {"small": 2e-7, "large": 5e-6}
LONGEST_ANSWER = 500  # tokens; give the model this limit too

app = Flask(__name__)
bandit = Bandit(
    list(DOLLARS_A_TOKEN),
    limits={"usd": {"at_most": float(os.environ.get("ROUTER_DOLLARS", 25))}},
    period="month",
    budget="hard_stop",
    ranges={"usd": (0, 1)},
    store=os.environ.get("ROUTER_STORE", "router.db"),  # or a PostgreSQL URL
)


def field(name: str, kind: Any) -> Any:
    body = request.get_json()
    if not isinstance(body, dict) or not isinstance(body.get(name), kind):
        abort(400, f"The body needs {name!r}.")
    return body[name]


@app.post("/route")
def route() -> dict[str, Any]:
    prompt = field("prompt", str)
    tokens = len(prompt.encode()) + LONGEST_ANSWER  # a token takes at least a byte
    most = {model: tokens * price for model, price in DOLLARS_A_TOKEN.items()}
    context = {"chars": len(prompt), "digits": sum(map(str.isdigit, prompt))}
    choice = bandit.choose(context, id=field("id", str), known={"usd": most})
    return {"model": choice.arm, "most_usd": most[choice.arm]}


@app.post("/cost")
def cost() -> dict[str, Any]:
    bandit.spend(field("id", str), {"usd": field("usd", int | float)})
    return {}


@app.post("/score")
def score() -> dict[str, Any]:
    bandit.learn(field("id", str), field("score", int | float))
    return {}


@app.get("/status")
def status() -> dict[str, Any]:
    return bandit.status() | {"worker": os.getpid()}


@app.errorhandler(CbwlcError)
def refuse(error: CbwlcError) -> tuple[dict[str, str], int]:
    code = {BudgetExhausted: 429, StoreUnavailable: 503}.get(type(error), 400)
    return {"error": str(error)}, code
