"""Every stated limit. docs/security.md explains them."""

MAX_BLOCK_SYMBOLS = 16_384
MAX_APERTURE = 4_096
MAX_BLOCK_BYTES = 48 << 20
MAX_PARITY_SYMBOLS = 16_384  # in a generation
MAX_PARITY = 4.0  # as a share of the data
MAX_HOPS = 64
MAX_NEXT_HOPS = 16  # of one node
MAX_MESH_LINKS = 256  # beyond one node, for a transfer with feedback
MAX_ROUNDS = 255
MAX_ONE_WAY_LOSS = 0.95
MAX_OUTAGE = 600.0
MIN_RATE = 1_000.0

MIN_MTU = 576
MAX_MTU = 9_000

MAX_OPEN_TRANSFERS = 256
MAX_UPSTREAM_LINKS = 512
DEFAULT_MEMORY = 160 << 20
MIN_MEMORY = 16 << 20

MAX_TUNNELS = 256  # through one relay, or to one exit
MAX_CONNECTIONS = 1_024  # at one end of a tunnel
BASE_WINDOW = 32 << 10  # what a connection may always buffer, each way
MAX_WINDOW = 16 << 20
MAX_UDP_CLIENTS = 1_024
MAX_DATAGRAM = 65_507
MIN_LATENCY, MAX_LATENCY = 0.001, 60.0
MAX_REMEMBERED_TUNNELS = 1_024  # in an exit's journal

MAX_NAME_BYTES = 255
MAX_PATH_BYTES = 4_095
MAX_FOLDER_DEPTH = 128
MAX_ENTRIES = 500_000
MAX_MANIFEST_BYTES = 64 << 20

# Long enough to sit out a link that is down for a minute.
DEFAULT_TIMEOUT = 120.0
