import copy
import functools
import pickle
import sys
import types

import numpy as np
import polars as pl
import pytest
import torch

from cbwlc_torch import Bandit, Policy
from cbwlc_torch.envs import TableEnv
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.runs import checkpoints
from cbwlc_torch.tables.encoders import frozen

CALLS = []
LOG = {"note": ["cat", "horse"] * 100, "arm": ["a", "a", "b", "b"] * 50, "y": [1, 0, 0, 1] * 50}
KEYS = {"arm": "arm", "reward": "y", "propensity": "uniform", "model": "linear"}


def lengths(values):
    CALLS.append(values)
    return [[len(value), 1.0] for value in values]


def best(bandit, note):
    found = bandit.explain({"note": note})
    return max(found, key=lambda arm: found[arm]["predicted"]["reward"])


def test_a_policy_and_its_bandits_take_raw_values(tmp_path):
    CALLS.clear()
    pl.DataFrame(LOG).write_csv(log := tmp_path / "log.csv")
    policy = Policy.fit(log, encoders={"note": lengths}, **KEYS)
    policy.evaluate(log)
    assert CALLS == [["cat", "horse"]]
    policy.save(run := tmp_path / "run")
    with pytest.raises(CbwlcError, match="trust"):
        Policy(run)
    decided = Policy(run, trust=True).decide({"note": ["dog", "zebra", None]})
    assert decided.rows["arm"].to_list()[:2] == ["a", "b"]
    deployed = Bandit(["a", "b"], 100, model="linear")
    deployed.deploy(run, trust=True)
    for bandit in (Bandit.load(run, encoders={"note": lengths}), deployed):
        assert [best(bandit, "dog"), best(bandit, "zebra")] == ["a", "b"]
    deployed.rollback()
    deployed.choose({"note": "dog"})


def test_a_batch_beyond_the_cache_is_encoded_once_and_logged_raw(tmp_path, monkeypatch):
    monkeypatch.setattr(frozen, "CACHED", 2)
    CALLS.clear()
    bandit = Bandit(["a", "b"], 100, encoders={"note": lengths}, log=tmp_path / "log.jsonl")
    notes = [f"note {n}" for n in range(6)]
    for choice in bandit.choose_many([{"note": note} for note in notes * 2]):
        bandit.learn(choice.id, 1.0)
    assert [notes] == CALLS
    bandit.choose({"note": "note 0"})
    assert CALLS[1:] == [["note 0"]]
    assert "note 3" in (tmp_path / "log.jsonl").read_text()
    assert bandit.forget(note="note 3") == 2
    assert "note 3" not in (tmp_path / "log.jsonl").read_text()
    pickle.loads(pickle.dumps(bandit)).choose({"note": "x"})


def test_workers_on_a_store_bring_their_own(tmp_path):
    keys = {"arms": ["a", "b"], "horizon": 100, "store": tmp_path / "s.db"}
    one, other = (Bandit(**keys, encoders={"note": lengths}) for _ in range(2))
    one.learn(other.choose({"note": "cat"}).id, 1.0)
    with pytest.raises(CbwlcError, match="this worker lacks"):
        (third := Bandit(**keys)).choose({"note": "cat"})
    for bandit in (one, other, third):
        bandit.close()


def test_a_module_must_be_given_again(tmp_path):
    torch.manual_seed(0)
    module = torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.Dropout())
    bandit, row = Bandit(["a", "b"], 100, encoders={"v": module}), {"v": [1.0, 2.0]}
    bandit.learn(bandit.choose(row).id, 1.0)
    bandit.save(path := tmp_path / "b.ckpt")
    with pytest.raises(CbwlcError, match="Give it again"):
        Bandit.load(path, trust=True)
    assert Bandit.load(path, encoders={"v": module}).choose(row).arm in "ab"
    assert module.training


def test_a_pretrained_model_is_found_by_name(tmp_path, monkeypatch):
    stays_local = []

    class Model:
        def __init__(self, name, trust_remote_code, local_files_only):
            stays_local.append(local_files_only)
            assert (name, trust_remote_code) == ("org/tiny-v1.5", False)

        def encode(self, values, show_progress_bar):
            return np.array(lengths(values))

    keys = {"arms": ["a", "b"], "horizon": 9, "encoders": {"note": "org/tiny-v1.5"}}
    monkeypatch.setitem(sys.modules, "sentence_transformers", None)
    with pytest.raises(CbwlcError, match=r"\[text\]"):
        Bandit(**keys)
    fake = types.SimpleNamespace(SentenceTransformer=Model)
    monkeypatch.setitem(sys.modules, "sentence_transformers", fake)
    Bandit(**keys).save(tmp_path / "b.ckpt")
    Bandit.load(tmp_path / "b.ckpt").choose({"note": "hi"})
    assert CALLS[-1] == ["hi"] and stays_local == [False, True]


def test_values_are_told_apart_by_their_content_and_not_by_how_they_print():
    long = [{"pixels": np.r_[np.zeros(2000), n, np.zeros(2000)]} for n in range(3)]
    encoder = frozen.Frozen("x", lambda values: [[v["pixels"].sum()] for v in values], None)
    assert [vector[0] for vector in encoder.vectors(long)] == [0, 1, 2]


def test_an_env_inside_a_checkpoint_cannot_import_an_encoder_unless_trusted(tmp_path):
    env = {"_target_": "cbwlc_torch.envs.LabelsEnv", "encoders": {"n": "os.system"}}
    with pytest.raises(CbwlcError, match="trust"):
        checkpoints.check_trusted({"model": {"loss": env}}, tmp_path, False)


def test_an_encoder_whose_key_never_comes_is_warned_of():
    bandit = Bandit(["a"], 99, encoders={"txt": lengths})
    with pytest.warns(UserWarning, match="'txt'"):
        for _ in range(30):
            bandit.choose({"text": "hi"})


@pytest.mark.parametrize("spec", [f"{__name__}.lengths", {"_target_": f"{__name__}.lengths"}])
def test_a_task_names_a_function(spec, tmp_path, monkeypatch):
    monkeypatch.setattr(frozen, "QUIET_SECONDS", 0)
    monkeypatch.setattr(frozen, "BATCH", 1)
    data = {"note": ["cat", "horse", None], "y_a": [0, 1, 0], "y_b": [1, 0, 0]}
    env = TableEnv(path=data, arms=["a", "b"], reward="y_{arm}", encoders={"note": spec})
    assert [(c.type, c.width) for c in env.encoder.columns] == [("embedding", 2)]
    with pytest.raises(CbwlcError, match="trust"):
        checkpoints.check_run_trusted({"env": {"encoders": {"note": spec}}}, tmp_path, False)


@pytest.mark.parametrize(
    ("encoders", "message"),
    [
        ({"note": 3}, "must be a torch module"),
        ({"y": lengths}, "not in a round's context"),
        ({"note": lambda values: [[1.0]]}, "one vector for each"),
        ({"note": lambda values: [[np.nan]] * len(values)}, "not finite"),
    ],
)
def test_bad_encoders_are_refused(encoders, message):
    with pytest.raises(CbwlcError, match=message):
        Policy.fit(LOG, encoders=encoders, **KEYS)


def fresh_layer():
    return torch.nn.Linear(3, 4)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda m: m,
        lambda m: lambda values: m(torch.tensor(values)),
        lambda m: torch.no_grad()(lambda values: torch.stack([m(torch.tensor(v)) for v in values])),
        lambda m: functools.partial(lambda values, own: own(torch.tensor(values)), own=m),
    ],
)
def test_an_encoder_with_other_weights_is_refused(wrap, tmp_path):
    module, context = fresh_layer(), {"v": [0.1, 0.2, 0.3]}
    store = {"store": tmp_path / "s.db"}
    bandit = Bandit(["a", "b"], 100, encoders={"v": wrap(module)}, **store)
    bandit.learn(bandit.choose(context).id, 1)
    bandit.save(path := tmp_path / "b.ckpt")
    assert Bandit.load(path, encoders={"v": wrap(copy.deepcopy(module))}).choose(context).id == 1
    with pytest.raises(CbwlcError, match="other weights"):
        Bandit.load(path, encoders={"v": wrap(fresh_layer())})
    with pytest.raises(CbwlcError, match="other weights"):
        Bandit(["a", "b"], 100, encoders={"v": wrap(fresh_layer())}, **store).choose(context)


def test_a_target_that_builds_other_weights_each_time_cannot_go_on(cbwlc, tmp_path):
    rows = [{"v": [k % 2, 0.5, 1], "y": k % 2} for k in range(40)]
    pl.DataFrame(rows, strict=False).write_parquet("rows.parquet")
    task = ["env=labels", "env.path=rows.parquet", "env.label=y", "model=linear"]
    task.append("+env.encoders={v:{_target_:torch.nn.Linear,in_features:3,out_features:4}}")
    cbwlc("train", *task, "hydra.run.dir=run")
    with pytest.raises(CbwlcError, match="other weights"):
        Policy("run", trust=True).predict("rows.parquet")
    again = cbwlc("train", *task, "warm_start=run", "hydra.run.dir=next", status=2)
    assert "other weights" in again.err


def test_lists_reach_an_encoder_as_lists_and_two_functions_of_one_module_are_told_apart(tmp_path):
    module, rng = fresh_layer(), np.random.default_rng(0)
    log = {"v": [[1, 0.5, x] for x in rng.random(60).tolist()], "arm": ["a", "b"] * 30}
    roles = {"arm": "arm", "reward": "y", "propensity": "uniform", "context": ["v"]}
    plain = {"v": lambda values: module(torch.tensor(values))}
    Policy.fit(log | {"y": rng.random(60)}, **roles, encoders=plain).save(tmp_path / "run")
    bandit = Bandit(["a", "b"], 100, encoders={"v": lambda values: -module(torch.tensor(values))})
    with pytest.raises(CbwlcError, match="tell the two apart"):
        bandit.deploy(tmp_path / "run", encoders=plain)


def test_a_warm_start_must_encode_the_same_columns(cbwlc):
    pl.DataFrame(
        [{"v": [k % 2, 0.5, 1.0], "y": k % 2} for k in range(40)], strict=False
    ).write_parquet("rows.parquet")
    task = ["env=labels", "env.path=rows.parquet", "env.label=y", "model=linear"]
    encoded = "+env.encoders={v:numpy.tanh}"
    cbwlc("train", *task, "hydra.run.dir=plain")
    cbwlc("train", *task, encoded, "hydra.run.dir=encoded")
    for more in (["warm_start=plain", encoded], ["warm_start=encoded"]):
        assert "Set env.encoders as it did" in cbwlc("train", *task, *more, status=2).err
