"""How fast a link may be sent on.

A link asks its `Controller` (controller.py) for a rate and a window. A one-way link has `FixedRate`. A link
with feedback has `DelayController` (delay.py), which is made of these parts:

    measurements.py   joins what was sent with what the reports say; all the others read it
    queue_gauge.py    the length of the link's queue, and the length to aim for
    loss_trials.py    a limit on the rate, where loss proves to be congestion
    tcp_share.py      a limit on the rate, while TCP keeps the queue full

`ReturnPath` (return_path.py) does the same job for the other direction: it finds the rate that the reports
themselves may have. The numbers that tune all this are in parameters.py.

To add a controller, implement `Controller` over a `LinkMeasurements`, and make it in
link/feedback_link.py.
"""
