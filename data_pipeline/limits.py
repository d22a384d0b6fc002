"""The largest input that `prepare` takes on."""

MAX_BYTES = 2 * 1024**3  # of one file, unpacked
MAX_REGIONS = 5_000
MAX_YEARS = 10
MAX_DAYS = MAX_YEARS * 366
