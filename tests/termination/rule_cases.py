"""Random problems that go wrong, or cost clearly more, without a rule of the stopping test.

A row has the seed and the most calls allowed, and its comment names the functions whose rules it
needs. A limit lies between the calls with those rules and the calls without one of them.
"""

NEWTON = [
    (1492, 136),  # convergence.__init__, probes._along, descent._descend
    (1398, 45),  # convergence._at_floor, last_steps.take
    (1455, None),  # convergence._at_floor, optimality_check._ending
    (1090, 834),  # convergence._at_floor
    (1450, 681),  # convergence._confirm
    (475, 141),  # convergence._early_reason
    (391, 30),  # convergence._sharpened, optimality_check._ending
    (984, 70),  # convergence._verdict, optimality_check._ending
    (1650, 176),  # convergence._verdict
    (1415, 160),  # convergence._verdict
    (1424, None),  # convergence.after_stall
    (301, 433),  # descent._descend
    (1666, 436),  # descent._on_sphere
    (1012, 551),  # descent.rescaled
    (442, 279),  # diagnosis.curvature_fault
    (939, None),  # divergence.observe, probes._along
    (698, 331),  # divergence.observe, stall.audit
    (567, 419),  # divergence.observe
    (372, 384),  # divergence.observe
    (1494, 1135),  # divergence.observe
    (333, 1221),  # gradient_check._suspects
    (959, 346),  # gradient_check.slight
    (65, 49),  # kinks._is_convex_and_kinked
    (270, 216),  # kinks._is_convex_and_kinked
    (150, 31),  # kinks._reach
    (518, 150),  # kinks._reach
    (537, 185),  # kinks._reach
    (1689, None),  # kinks._second_differences, roughness.rejected, stall.explain
    (657, 202),  # kinks._second_differences
    (209, 149),  # kinks.crosses_kink
    (1523, 33),  # kinks.kinks_pass_for_noise
    (871, 46),  # last_steps.take
    (4, 487),  # last_steps.take
    (800, 517),  # line_probe._is_jump
    (743, 325),  # line_probe._rounding, roughness.between_jumps
    (1235, 256),  # line_probe._widen
    (154, 256),  # line_probe._widen
    (934, 148),  # line_probe.back_to_valley
    (1024, 415),  # line_probe.walk, stall.explain
    (1008, 225),  # line_probe.walk
    (97, 831),  # line_probe.walk
    (678, 78),  # model_check.__init__
    (1556, 114),  # model_check._groups, last_steps.take, optimality_check.verdict
    (1537, 16),  # model_check._mispredicted
    (674, 291),  # optimality_check._corrected, probes.lower_point, probes._is_soft
    (623, None),  # optimality_check._corrected, roughness.as_noise, roughness._at_jump
    (428, 39),  # optimality_check._corrected
    (1896, None),  # optimality_check._corrected
    (1130, 482),  # optimality_check._corrected_after, probes._along, sizes.with_sizes_from
    (421, 86),  # optimality_check._corrected_after, probes.null_directions
    (311, 31),  # optimality_check._corrected_after
    (539, 140),  # optimality_check._corrected_after
    (1112, None),  # optimality_check._ending
    (34, 174),  # optimality_check._ending, descent._descend
    (1448, 230),  # optimality_check._ending
    (394, None),  # optimality_check._ending
    (1027, 12),  # optimality_check._searched
    (487, 201),  # optimality_check._searched
    (1583, 82),  # optimality_check._searched
    (280, 228),  # optimality_check.verdict, optimality_check._searched, probes.lower_point_nearby
    (1616, None),  # optimality_check.verdict, optimality_check._corrected
    (226, None),  # optimality_check.verdict
    (1467, 152),  # probes._blended, line_probe.walk, line_probe._corrected
    (1296, 238),  # probes._is_distant
    (48, 953),  # probes._is_flat
    (1324, 298),  # probes._rises_as_predicted
    (1620, 86),  # probes.lower_point, probes._blended
    (936, 151),  # probes.lower_point
    (675, 210),  # probes.only_mixes
    (358, None),  # roughness._above_jumps
    (516, 169),  # roughness._holds_jump
    (1662, 274),  # roughness._jump_on
    (1126, 105),  # roughness.between_kinks
    (206, 654),  # roughness.rejected
    (740, 105),  # sizes.with_sizes_from
    (432, None),  # stall.audit
    (5, 452),  # stall.explain
    (1226, 273),  # threshold.least_change
    (261, None),  # valley.valley_correction
]

TEXTBOOK = [
    (58, 291, "trust_exact"),  # convergence._sharpened
    (286, None, "trust_exact"),  # convergence._worth_examining
    (69, None, "damped_newton"),  # convergence.after_stall
    (312, 86, "trust_exact"),  # gradient_check.slight, optimality_check.verdict, roughness._at_jump
    (49, 115, "damped_newton"),  # last_steps.take
    (36, 130, "trust_exact"),  # line_probe._widen
    (138, None, "trust_exact"),  # line_probe._widen
    (280, None, "trust_exact"),  # probes._along, descent._descend, descent._step
    (48, 632, "trust_exact"),  # stall.explain
    (276, None, "trust_exact"),  # stall.explain
    (23, None, "damped_newton"),  # stall.explain
]

# These rows also have the kind of problem, and its flaw.
CONSTRAINED = [
    ("degenerate_saddle", 115, None, None),  # convergence._at_floor
    ("degenerate_saddle", 545, None, 490),  # convergence._goes_round, line_probe.walk
    ("degenerate_saddle", 161, None, 53),  # convergence._goes_round
    ("degenerate_saddle", 397, None, 83),  # convergence._goes_round
    ("tiny_entries", 17, "single", 109),  # convergence._goes_round
    ("degenerate_saddle", 49, None, 77),  # convergence._worth_examining
    ("degenerate_saddle", 87, None, 114),  # convergence.after_stall
    ("degenerate_saddle", 6, "noise", 560),  # convergence.after_stall
    ("degenerate_saddle", 66, None, None),  # descent._descend
    ("mixed_constraints", 37, "steps", 75),  # kinks._reach
    ("degenerate_saddle", 15, "noise", 224),  # kinks._second_differences
    ("degenerate_saddle", 261, None, 65),  # last_steps.take, optimality_check._searched
    ("degenerate_saddle", 395, None, 72),  # line_probe._corrected
    ("degenerate_saddle", 21, "noise", 193),  # line_probe._corrected
    ("degenerate_saddle", 300, None, 225),  # line_probe.walk, roughness.between_kinks
    ("degenerate_saddle", 560, None, None),  # line_probe.walk
    ("tiny_entries", 0, "noise", 2509),  # optimality_check._corrected, line_probe._corrected
    ("mixed_constraints", 35, "single", 81),  # optimality_check._corrected
    ("degenerate_saddle", 130, None, 361),  # optimality_check._corrected
    ("degenerate_saddle", 8, "single", 2600),  # optimality_check._corrected
    ("degenerate_saddle", 412, None, 304),  # optimality_check._searched
    ("degenerate_saddle", 333, None, 118),  # optimality_check._searched
    ("degenerate_saddle", 573, None, 96),  # optimality_check._searched
    ("degenerate_saddle", 168, "noise", None),  # optimality_check._searched
    ("degenerate_saddle", 433, None, 63),  # probes._blended
    ("degenerate_saddle", 2, "single", 3197),  # probes._is_soft, descent.rescaled, descent._descend
    ("degenerate_saddle", 497, None, 256),  # probes.lower_point_nearby, probes._along
    ("degenerate_saddle", 165, None, 79),  # probes.lower_point_nearby, probes._between
    ("degenerate_saddle", 154, None, 317),  # roughness._jump_on
    ("degenerate_saddle", 142, None, 153),  # threshold.least_change
]
