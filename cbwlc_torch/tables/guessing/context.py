"""The context that `cbwlc init` suggests, from the roles that it has guessed."""

from collections.abc import Iterator

import numpy as np

from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.tables.arm_columns import PLACEHOLDER, arm_cells
from cbwlc_torch.tables.encoding.inference import infer_type
from cbwlc_torch.tables.encoding.tensors import EVERY_TYPE
from cbwlc_torch.tables.guessing import leaks, screening
from cbwlc_torch.tables.guessing.ids import is_catalogue, is_id
from cbwlc_torch.tables.guessing.roles import OUTCOME_WORDS, Roles, is_false, rank, words_of
from cbwlc_torch.tables.numbers import read_numbers
from cbwlc_torch.tables.table import Table

FEWEST_COLUMNS_BEFORE_THE_ARM = 3


def _reward(table: Table, roles: Roles, arm: str = "") -> np.ndarray:
    names = [(w, table.find(n.replace(PLACEHOLDER, arm))) for w, n in roles.reward_terms]
    total = sum((w * read_numbers(table, name) for w, name in names if name), np.zeros(table.rows))
    return np.nan_to_num(total) if roles.keys.get("missing_outcomes") == "zero" else total


def _arms(table: Table, roles: Roles) -> np.ndarray:
    if roles.has_candidates or roles.keys.get("dose"):
        return np.zeros(table.rows, int)
    return (arm_cells(table, roles.arm_columns).rank("dense").cast(int).fill_null(0) - 1).to_numpy()


def _screened(table: Table, roles: Roles, free: list[str]) -> screening.Screening:
    keys, reward = roles.keys, _reward(table, roles)
    arm = np.where(np.isnan(reward), -1, _arms(table, roles))

    def numbers(key: str) -> np.ndarray | None:
        name = table.find(keys[key]) if isinstance(keys.get(key), str) else None
        return None if name is None else read_numbers(table, name)

    chance = numbers("propensity")
    if chance is not None:
        arm = np.where(chance > 0, arm, -1)
    elif keys["propensity"] != "estimate":  # the same for all rows of an arm
        chance = np.bincount(arm + 1)[arm + 1] / max(1, (arm >= 0).sum())
    if "available" in keys or "id" in keys or not np.ptp(arm[arm >= 0]):
        chance = None
    outcomes = [found for _, name in roles.reward_terms if (found := table.find(name))]
    facts = roles.arm_columns[0], outcomes, chance
    log = screening.Log(table, arm, reward, *facts, weight=numbers("weight"))
    cluster: np.ndarray | bool = keys.get("cluster") is None and "id" not in keys
    if keys.get("cluster") is not None and not is_false(keys["cluster"]):
        cells = table.text(table.resolve(keys["cluster"], "env.cluster"))
        cluster = cells.rank("dense").fill_null(0).to_numpy()
    return screening.screen(log, free, None, cluster, "time" not in keys)


def _unfit_in_a_log(table: Table, roles: Roles, free: list[str]) -> Iterator[tuple[str, str]]:
    """It also gives `roles` the keys that the columns suggest."""
    found, keys = _screened(table, roles, free), roles.keys
    if found.may_have_steered and "propensity" in roles.notes:
        keys["propensity"] = "estimate"
        roles.notes["propensity"] = f"A GUESS: the arms differ in {found.may_have_steered[0]}"
        found = _screened(table, roles, free)
    unit = found.clusters.name if found.clusters and not found.doubts else None
    if unit in free and not table.text(unit).replace("", None).has_nulls():
        keys["cluster"] = unit
        roles.notes["cluster"] = "A GUESS: the rows that share it belong together"
    yield from found.left_out.items()
    columns = table.named_columns
    before = columns.index(roles.arm_columns[0]) if "id" not in keys else 0
    is_in_order = before >= FEWEST_COLUMNS_BEFORE_THE_ARM and keys["reward"] in columns[before:]
    for name in (name for name in free if name not in found.left_out):
        if is_in_order and name in columns[before:] and not screening.is_of_the_past(name):
            yield name, "stands after the arm, so may have been recorded after it"
        elif len(words_of(name)) == 1 and rank(name, OUTCOME_WORDS) is not None:
            yield name, "is named like an outcome"


def _unfit_in_a_table(table: Table, roles: Roles, free: list[str]) -> Iterator[tuple[str, str]]:
    sample = table.take(np.arange(0, table.rows, max(1, table.rows // leaks.SAMPLE_ROWS)))
    secrets = []
    if roles.kind == "labels":
        secrets = [leaks.Secret("outcome", _arms(sample, roles))]
    elif "id" not in roles.keys:
        rewards = [_reward(sample, roles, arm) for arm in roles.keys["arms"]]
        secrets = leaks.secrets_of_a_table(np.stack(rewards, 1))
    for name in free:
        kind = infer_type(table, name)
        if is_id(table, name, kind) and not is_catalogue(table, name, kind):
            yield name, screening.AN_ID
        elif kind in ("number", "category") and (
            secret := leaks.given_away(EVERY_TYPE[kind].read(sample, name), secrets)
        ):
            yield name, f"gives away the {secret}"


def unfit_columns(table: Table, roles: Roles) -> dict[str, str]:
    """Each column without a role that should stay out of the context, with the reason."""
    free, unfit = [name for name in table.named_columns if name not in roles.taken], {}
    for name in free:
        try:
            EVERY_TYPE[infer_type(table, name)].read(table, name)
        except CbwlcError as error:
            unfit[name] = f"cannot be read: {str(error).removeprefix(table.source + ', ')}"
    among = _unfit_in_a_log if roles.kind == "logged" else _unfit_in_a_table
    return unfit | dict(among(table, roles, [name for name in free if name not in unfit]))
