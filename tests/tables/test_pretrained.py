"""A real sentence-transformers model. It runs in a process of its own, which may download it."""

import subprocess
import sys

import pytest

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
ROUTING = f"""
import random
from cbwlc_torch import Bandit

NOTES = {{
    "cook": ["Boil the pasta", "Bake fresh bread", "Fry two eggs", "Roast a chicken"],
    "code": ["Fix a Python bug", "Compile the C program", "Write a SQL query", "Debug my script"],
}}
draw, bandit = random.Random(0), Bandit(list(NOTES), 300, encoders={{"note": "{MODEL}"}})
for _ in range(200):
    note = draw.choice(NOTES[kind := draw.choice(list(NOTES))])
    choice = bandit.choose({{"note": note}})
    bandit.learn(choice.id, choice.arm == kind)
bandit.save("b.ckpt")
bandit = Bandit.load("b.ckpt")
for note in ("Simmering vegetable soup", "JavaScript stack trace"):  # no word of these has come
    found = bandit.explain({{"note": note}})
    print(max(found, key=lambda arm: found[arm]["predicted"]["reward"]))
"""


def python(code, folder):
    command = [sys.executable, "-c", f"import os; os.environ['DO_NOT_TRACK'] = '1'\n{code}"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


@pytest.mark.slow
def test_a_pretrained_encoder_routes_by_meaning_and_stays_out_of_the_checkpoint(tmp_path):
    fetch = f"import huggingface_hub as h; h.hf_hub_download('{MODEL}', 'model.safetensors')"
    if (fetched := python(fetch, tmp_path)).returncode:
        pytest.skip(f"{MODEL} cannot be downloaded: {fetched.stderr[-200:]}")
    done = python(ROUTING, tmp_path)
    assert done.stdout.split() == ["cook", "code"], done.stderr
    assert (tmp_path / "b.ckpt").stat().st_size < 10**7  # its weights take 90 MB
