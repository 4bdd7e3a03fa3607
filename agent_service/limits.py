"""The sizes past which input is refused, or a cheaper way is taken."""

MAX_AGENTS = 10_000
MAX_VARIABLES = 20_000
MAX_BODY_BYTES = 8 * 2**20
MAX_FAULTS = 1_000
MAX_HISTORY = 512
MAX_HISTORY_NUMBERS = 2**15
MAX_ID_LENGTH = 64

# With more variables than this, agents exchange only the Hessian's diagonal.
DENSE_VARIABLES = 256
# Up to this many, the whole Hessian is still summed where it is needed: to confirm an answer, under
# constraints, or when limited-memory BFGS is slow. It fills half of the largest message.
HESSIAN_VARIABLES = 1024
# Where agents have their own variables: the shared ones that may cross one link, and all together.
CROSSING_VARIABLES, MAX_KEYS = 1024, 10**7
MAX_TIMEOUT_SCALE = 1e3  # By which a crowded machine lengthens heartbeats and timeouts.
