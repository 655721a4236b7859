"""The verbs `analyze`, `sample` and `moments`, and the methods behind them."""
