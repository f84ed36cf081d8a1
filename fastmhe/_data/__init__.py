"""Tables, figures and statistics. These modules take plain data and know no estimator."""
