"""Forecast hubs: from a clone of one to a submission, by a regression pooled over its places.

- What a hub holds: `files` (any of its tables), `tasks`, `categories` and `clone`.
- The forecast of one series: `signals`, `seasons`, `regression` and `paths`.
- A round: `forecaster`, `outputs`, `validity`, `growth`, `page` and `submission`.

`validation` scores past rounds. A fitted model's weekly quantiles are in `forecasting.hubverse`.
"""
