"""Forecast hubs: from a clone of one to a submission, by a regression pooled over its places.

- What a hub holds: `files` (any of its tables), `tasks`, `categories` and `clone`.
- The forecast of one series: `signals`, `seasons`, `regression` and `paths`.
- A round: `targets`, `forecaster`, `answers`, `outputs`, `validity` and `submission`.
- Beside the submission: `growth` (R and the direction) and `page`.

`validation` scores past rounds. A fitted model's weekly quantiles are in `forecasting.hubverse`.
"""
