"""What the released path `tables.arms` offered."""

from cbwlc_torch.tables.arm_columns import *  # noqa: F403
from cbwlc_torch.tables.encoding.arm_features import arm_features as arm_features
