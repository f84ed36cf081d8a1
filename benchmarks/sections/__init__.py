"""One file per section, each with `run(options: Options) -> Result`. List a new one here."""

SECTIONS = (
    "suite",
    "rti",
    "horizon",
    "states",
    "information",
    "deadline",
    "export",
    "tables",
    "arrival",
    "qp",
    "papers",
    "reuse",
    "kalman",
    "smooth",
    "threads",
    "startup",
    "soak",
)
