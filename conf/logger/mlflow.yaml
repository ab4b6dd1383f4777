kind: mlflow
tracking_uri: null # by default, mlruns in the run's folder
experiment_name: cbwlc
