"""The normal distribution's constant that every resistant estimate of a standard deviation needs."""

NORMAL_MAD = 0.6745  # the median of |z| for a standard normal z, which is also z's upper quartile
