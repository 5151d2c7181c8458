"""The American put from its early-exercise integral equation. Each file builds on those before it:

bessel, transform   the joint law of the log-spot and the variance, as a transform in the log-spot
inversion           its tails in the log-spot, at one final variance
splines, boundary   the exercise boundary as a function of the variance and the time left
basis               the nodes that fix it
expectation         the mean, over the final variance, of a payment made below the boundary
premium             the integral over time
resolutions         how many nodes, and how fine a quadrature
steps, collocation  the boundary that solves the equation at one resolution
put                 rising resolutions within a limit on the work, and the error that they show
contract            puts and calls in currency, and what is refused
"""
