"""The papers' studies. Each file has `run(most_trials) -> Study`. List a new one here."""

STUDIES = ("homotopy", "reactor", "arrival", "mixing", "losses")
