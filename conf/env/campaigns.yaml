# Show each reader one of 8 ads or none, within a hard budget for each of 20 campaigns.
_target_: cbwlc_torch.envs.Campaigns
instance: 0
campaigns: 20
arms: 8
topics: 4
contracts: 0 # campaigns that are owed impressions
fill: 0.6
