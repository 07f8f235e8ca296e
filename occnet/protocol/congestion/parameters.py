"""The numbers that several parts of rate control share, in bits per second and seconds."""

# The first packets go as a train at this rate. A slower link spreads the train out, and so shows its own.
INITIAL_RATE = 6e6
# One packet in three seconds, the least that RFC 8085 asks a sender to slow down to.
MIN_RATE = 4e3
# Growth in a round while the queue is short, as in BBR. A trial cuts by as much, to show above the noise.
PROBE_GAIN = 1.25
# No single decision cuts the rate to less than this share, as in TCP.
MAX_CUT = 0.5
# After this many rounds of pushing, up or down, with no effect on the queue, the link has changed.
ROUNDS_TO_CHANGE = 5
# So many reports in a row may be lost or late without meaning that the link is down.
MISSED_REPORTS = 4

# A rate is measured over half a round trip, within these bounds. The longer keeps a long link's news fresh.
MIN_SPAN, MAX_SPAN = 0.04, 0.2
# On a slow link a sample settles for the packets that come in this time.
MAX_SAMPLE_TIME = 1.0
# Running means weigh a new value by this, as TCP's smoothed round trip does.
SMOOTHING = 1 / 8
# How long an extreme counts: the least delay, the worst jitter, the best rate. It must outlast TCP's sawtooth
# and several drains of our own queue. Two clocks 100 ppm apart drift by 3 ms in this time.
MEMORY = 30.0
