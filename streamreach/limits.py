"""The limits past which input is refused at once. docs/security.md lists them for users."""

STATES = 64
INPUTS = 64
MONOMIALS = 256
DEGREE = 8
TERM_CHARACTERS = 1000
TERM_DEPTH = 16  # brackets within brackets
LAG = 100  # steps that a term may look back
OPERATIONS = 4096  # in all terms of one model
HORIZON = 200
PIECES = 1024  # of a split forecast
DEAD_TIME = 500  # steps, in a response model
RESPONSE_LAG = 3000  # steps in its time constant
RESPONSE_ORDER = 12
RESPONSE_TERMS = 40
RESPONSE_STEPS = 400  # up to which it has bounds, and over which it takes means
OUTLIERS = 16
NAME_CHARACTERS = 100
FORECAST_NUMBERS = 1 << 22  # coefficients in the sets of one forecast
MODEL_NUMBERS = 1 << 25  # coefficients in the facets of one plant's model sets

CONFIG_BYTES = 1 << 20
SAMPLE_BYTES = 1 << 16
FORECAST_BYTES = 1 << 27
STATE_BYTES = 1 << 30
NESTING = 16

LINE_CHARACTERS = 1 << 20  # of a log, or of one entry in a JSON list
IDLE_LINES = 100_000  # in a row that hold no sample
LOADED_BYTES = 1 << 29  # of a log that is read whole, once unpacked
LOADED_ARRAYS = 100_000  # in such a log
SHEET_BYTES = 1 << 31  # of a workbook, once unpacked

EXPONENT = 1 << 20
SET_BYTES = 1 << 30  # the result of one set operation
