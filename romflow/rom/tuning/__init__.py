"""Self-tuning: the cheapest hyper-reduced model of an unsteady system that predicts to a given accuracy.

| Module | Job |
|---|---|
| `folds` | What is held out of the basis, to judge a model by |
| `candidates` | The trial maps that are worth trying |
| `samples` | ECSW's nodes and weights for each chart |
| `trials` | Running one choice of settings, and its errors and cost |
| `ranking` | Which trial wins |
| `search` | Which settings are tried, and the final model |
| `forecast` | The error that a later run is told to expect |
| `result` | What is stored and said of it all |
"""
