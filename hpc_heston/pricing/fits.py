"""For each regime and each of the `Features`: its weight in the log of the error in x, in v and in time.

That error is for a unit spacing, or for one step. scripts/fit_first_guess.py writes this file.
"""

FITS = {
    "smooth": (
        (-5.8, -5.1, -3.3),  # constant
        (0.8, 0.7, 1.0),  # log_deviation
        (0.1, -3.0, -0.1),  # vol_of_vol
        (3.1, 3.8, 0.9),  # correlation
        (-0.2, 0.8, 0.1),  # feller_failure
        (0.1, -1.9, 0.1),  # reversion
        (0.1, 0.4, -0.1),  # variance_drift
        (-0.4, -1.1, 0.1),  # distance
        (0.1, -0.3, -0.3),  # distance_squared
        (0.8, 1.0, 0.4),  # skewed_distance
        (0.0, 0.0, 0.0),  # boundary_distance
        (0.0, 0.0, 0.0),  # boundary_depth
        (0.0, 0.0, 0.0),  # digital
        (0.0, 0.0, 0.0),  # barrier
        (0.0, 0.0, 0.0),  # log_gaps
        (0.5, 0.1, 0.2),  # log_points
    ),
    "late": (
        (-6.1, -4.8, -4.2),  # constant
        (0.8, 1.0, 0.8),  # log_deviation
        (-0.4, -1.1, 0.2),  # vol_of_vol
        (3.8, 3.3, 2.7),  # correlation
        (0.4, 0.6, 0.5),  # feller_failure
        (0.0, -1.8, 0.8),  # reversion
        (0.1, 0.6, -0.4),  # variance_drift
        (-0.5, -3.1, -1.0),  # distance
        (0.3, 0.8, 0.1),  # distance_squared
        (0.6, 0.3, 0.5),  # skewed_distance
        (0.0, 0.0, 0.0),  # boundary_distance
        (0.0, 0.0, 0.0),  # boundary_depth
        (1.9, 1.5, 1.0),  # digital
        (0.0, 0.0, 0.0),  # barrier
        (0.0, 0.0, 0.0),  # log_gaps
        (0.7, -0.1, 0.3),  # log_points
    ),
    "kinked": (
        (-8.9, -6.3, -4.4),  # constant
        (0.5, 0.9, 1.1),  # log_deviation
        (0.4, -0.8, 0.2),  # vol_of_vol
        (3.3, 3.6, 1.1),  # correlation
        (0.5, -0.2, -0.1),  # feller_failure
        (0.1, -2.1, -0.1),  # reversion
        (-0.1, 0.8, -0.2),  # variance_drift
        (0.0, -2.8, -0.5),  # distance
        (0.3, 0.6, 0.2),  # distance_squared
        (1.0, 0.5, 0.4),  # skewed_distance
        (0.0, 0.0, 0.0),  # boundary_distance
        (0.0, 0.0, 0.0),  # boundary_depth
        (0.0, 0.0, 0.0),  # digital
        (1.1, 0.6, 0.9),  # barrier
        (-0.1, 0.6, 1.5),  # log_gaps
        (0.7, 0.2, 0.2),  # log_points
    ),
    "free boundary": (
        (-9.2, -7.4, -5.2),  # constant
        (0.7, 0.7, 0.8),  # log_deviation
        (0.6, 1.2, 0.6),  # vol_of_vol
        (1.4, 2.5, 1.7),  # correlation
        (-0.4, -0.4, -0.2),  # feller_failure
        (0.0, -1.1, 0.2),  # reversion
        (0.0, 0.1, -0.2),  # variance_drift
        (-0.6, -0.7, -0.3),  # distance
        (0.2, -0.4, -0.7),  # distance_squared
        (0.4, 0.4, 0.4),  # skewed_distance
        (0.7, -0.6, -0.3),  # boundary_distance
        (-1.5, -2.3, 0.0),  # boundary_depth
        (0.0, 0.0, 0.0),  # digital
        (0.0, 0.0, 0.0),  # barrier
        (0.0, 0.0, 0.0),  # log_gaps
        (0.5, -0.2, 0.0),  # log_points
    ),
}
