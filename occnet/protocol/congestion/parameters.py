"""Every number that steers rate control, each with its reason.

Rates are in bits per second and times in seconds. A *round* is the time that a change of rate takes to show
in the reports. The values were chosen on the links of tests/protocol/congestion and confirmed with `python -m
tools.bench scenarios`; run both after changing one.
"""

# Starting

# The first packets go as a train at this rate. A slower link spreads the train out, and so shows its own.
INITIAL_RATE = 6e6
# Packets in that train, as in RFC 9002. It is all that a very slow link is given before it has answered.
INITIAL_WINDOW = 10
# Growth in a round while no queue shows. BBR has 2.77.
STARTUP_GAIN = 2.5
# The window doubles in a round trip on a short link, where rounds are cheap, and grows by up to this factor
# on a long one.
MAX_WINDOW_GROWTH = 8
# One packet in three seconds, the least that RFC 8085 asks a sender to slow down to.
MIN_RATE = 4e3

# Measuring

# A rate is measured over half a round trip, within these bounds. The longer keeps a long link's news fresh.
MIN_SPAN, MAX_SPAN = 0.04, 0.2
# It takes at least this many of the node's steps, so that a step more or less matters little.
SPAN_STEPS = 4
# It also takes this many packets, or on a slow link as many as come in `MAX_SAMPLE_TIME`.
RATE_SAMPLE = 8
MAX_SAMPLE_TIME = 1.0
# Running means weigh a new value by this, as TCP's smoothed round trip does.
SMOOTHING = 1 / 8
# How long an extreme counts: the least delay, the worst jitter, the best rate. It must outlast TCP's sawtooth
# and several drains of our own queue. Two clocks 100 ppm apart drift by 3 ms in this time.
MEMORY = 30.0
# A sample shows what the link can carry only if packets were waiting for this share of its time.
BUSY = 0.8
# A node that uses less than this share of its rate is not the cause of a queue.
MIN_USE = 0.5

# Steering by delay

# The queue to aim for. The least is above the noise of scheduling. Only a link whose jitter would pass for
# that much queue gets the most, and one whose capacity swings gets up to half of it.
MIN_TARGET, MAX_TARGET = 0.015, 0.4
# Long steps raise the target, but only this far, or TCP's queue in an ordinary buffer would pass for our own.
MAX_GRAIN = 0.025
# A long link needs this share of its round trip, since corrections come late.
TARGET_PER_RTT = 1 / 6
# Jitter that keeps order passes for a queue of up to half this many times what is measured of it.
TARGET_PER_JITTER = 20.0
# Jitter is the median over this many reports, so that a few hiccups of either node do not count.
JITTER_SAMPLE = 15
# Where the capacity swings, the queue keeps filling and running dry. The target is then this share of the
# median of the last few peaks. A steady link's peaks are hardly above its target, so it gains nothing by
# this.
TARGET_PER_PEAK, PEAK_SAMPLE = 0.5, 3
# Growth in a round while the queue is nearly empty, as in BBR.
PROBE_GAIN = 1.25
# After this many rounds of pushing, up or down, with no effect on the queue, the link has changed.
PATIENCE = 5
# No single decision cuts the rate to less than this share, as in TCP.
MAX_CUT = 0.5
# A delay that outlasts slowing to this share of the best rate is not our queue.
RETREAT = 0.3
# The window allows for this many reports in a row being lost or late.
MISSED_REPORTS = 4

# Testing loss

# Packets in a sample of loss: enough to see 7 points above 20%. The first is shorter, to have a figure soon.
LOSS_SAMPLE, FIRST_LOSS_SAMPLE = 300, 64
# Two samples differ if they are this many standard deviations apart, and `NEGLIGIBLE_LOSS` more.
SIGNIFICANCE = 3.0
NEGLIGIBLE_LOSS = 0.005
# Losses in bursts vary more than independent ones, whose variance is at most 1/4. One outage counts as this.
MAX_LOSS_VARIANCE = 16.0
# From the first packets on, this much loss is more likely a rate set too high than a bad link.
DOUBTFUL_LOSS = 0.35
# Loss shows late, and a node can speed up a lot meanwhile. So it sends at most this many times what has
# lately arrived, allowing for random loss. This leaves room for `STARTUP_GAIN`.
MAX_OVERSHOOT = 4.0
# A buffer whose queue is under this share of the longest seen has room, so it is not what drops packets.
ROOMY = 0.6
# A trial slows to this share of the rate or less. A smaller change would drown in the noise.
TRIAL_CUT = 0.8
# It lasts for a sample, but no longer than this.
MAX_TRIAL = 0.5
# Routine trials are this far apart, or further, to take no more than this share of the time.
TRIAL_PERIOD, TRIAL_SHARE = 1.5, 0.04
# After congestion the rate is limited to this share of what got through, so that the loss stops for a while.
LIMIT_SHARE = 0.95
# A limit's logarithm grows by this times the square of the rounds since it was set: 10% in four rounds,
# double in twelve. Like CUBIC, it lingers near a rate that was enough, then finds a much higher one soon.
LIMIT_GROWTH = 0.005
# A limit counts rounds of at least this length, or a short link would spend most of its time on trials.
MIN_LIMIT_ROUND = 0.1

# Beside TCP

# A queue that stays above this many times the target is not ours alone.
SHARED_QUEUE = 1.5
# CUBIC's cut after a loss (RFC 9438).
TCP_BACKOFF = 0.7
# With rounds of this length, a limit takes about as long to come back as CUBIC's window does.
TCP_ROUND = 0.5
# TCP refills a queue that it has let run dry within about this many round trips.
TCP_REFILL = 20
# With more random loss than this, TCP cannot fill a link, so there is nothing to give way to.
TCP_MAX_LOSS = 0.015

# The return path

# Reports are too many for their path once their delay has risen by this much, and stayed up for so many.
REPORT_QUEUE, REPORT_SAMPLE = 0.05, 3
# They then get this share of what the path was seen to carry. The rest drains the queue.
REPORT_SHARE = 0.6
# A loss is listed about this many times before a report shows it repaired.
REPORTS_PER_LOSS = 3
