saved_by: Policy.save
env:
  recode: null
  available: null
  resources:
    cost: paid
  known: null
  id: null
  arm: offer
  format: null
  reward: sales
  propensity: estimate
  arms: null
  null_arm: null
  missing_outcomes: refuse
  cluster: home
  weight: w
  ranges: null
  chosen: null
  candidates: null
  dose: false
  time: day
  context:
  - age
