"""All tuning of the guard. No value here can make a proof false; a poor one makes the guard cautious or slow.

Times are in strides. A stride is one step for a plant that is sampled at an ordinary rate, and a power of two of
steps for one that is sampled much faster than it moves; propose/timescale.py finds it. A unit of an input is half its
range.
"""

# The plant's time scale.
RESPONSE = 96  # Strides. The stride doubles if full input takes longer than this to stop the plant.
MAX_STRIDE = 64  # Steps. It allows for a plant that takes 6,000 steps to stop.
STRIDE_WORK = 4096  # The most that the stride times the squared size of a window may be, which bounds memory.
SEGMENT = 128  # Steps. A long proof is made in pieces of this length, so that its cost grows linearly.

# The length of policies.
LONGEST = 400  # Strides, both to reach a terminal set and for one round within it.
PROOF_WORK = 12_000_000  # Multiply-adds of the longest proof. A large model gets shorter policies.
FIRST_SPAN = 40  # Strides within which a program first tries to stop. Most plants need no more.
FINITE = 100  # Strides of a policy without a terminal set. It exceeds RESPONSE, so that a stop fits.
CREEP = 200  # Strides. A limit that would take longer to reach is not being approached.
LARGE_PLANT = 16  # States that matter to a region. A lasting guard for more gets a warning, as its steps are slow.

# How often work is repeated.
LONGEST_PAUSE = 16  # Strides between two searches for a lasting policy, while those fail.
STALE_GAIN = 50  # Strides without a lasting policy, after which the gain is chosen anew.
BRAKING_RETRY = 20  # Transitions between two searches for a body's terminal set, while none is proved.
REGROW = 32  # Terminal sets, after which the next larger size is tried again.

# Unproved choices.
SURE = 2  # An input's effect counts as known where it is this many times the uncertainty about it.
AT_LIMIT = 2  # Steps' worth of noise. A state that is nearer than this to a limit counts as being at it.

# The search.
CAUTIONS = (0.01, 0.04, 0.15, 0.4)  # The share by which each round expects the tube to grow when its path changes.
OVERSHOOT = 1.3  # Times a correction, so that the next proposal lands on the safe side.
SNAP = 1e-3  # Units. A program's proposal this near the wish is first tried with the wish itself.
SAME_INPUT = 1e-5  # Units. A smaller change is the solver's rounding, and no actuator could make it.
BISECTIONS = 2  # Between a proved policy and one nearer the wish. Each costs a proof.

# The quadratic programs. Weights are relative to one another.
WISH_WEIGHT = 1e5  # Nearness to the wish comes before all other costs.
HARM_WEIGHT = 1e4  # A violation that cannot be avoided. The wish then weighs only as much as effort.
REST_WEIGHT = 3.0  # The root of the weight of ending at rest, which makes the next step's search easy.
EFFORT_WEIGHT = 1e-2  # The size of later inputs, which only breaks ties.
KNOT_SPACING = 1.25  # Each knot is this many times as late as the one before, as early inputs matter most.
COSTED_STEPS = 40  # The most steps that the cost looks at. More would change it little.
DENSE_UNKNOWNS = 64  # Up to this many, a plan without feedback has a knot at every step.
REST_CLEARANCE = 1.15  # Times a terminal set's reach, by which a program keeps its resting point from the limits.
TRIM_LEEWAY = 0.05  # Of an input's range. Trimming for one model set leaves this for the others.

# Resting points and linearisation.
NEWTON_STEPS = 5  # Towards a resting point. It need not be exact.
NEARNESS = (0.03, 0.3, 3.0)  # The weights of a resting point's states beside its inputs, tried in this order.
SECANT = 0.1  # Units. Slopes are taken over this much input, to see across a narrow dead band.
LEAST_ROOM = 0.2  # Units. A gain is designed for at least this much input, even at a limit.

# The gain and the terminal set.
LQR_WEIGHTS = 10  # How many weights on the inputs are tried.
LQR_SPREAD = 1e4  # They run from this factor below the states' weights to as far above.
DOUBLINGS = 8  # A candidate's tube is followed for two to this power strides.
BRIEF = 10  # Strides. What full inputs do in this time is a state's scale.
ONE_SIDED = 10  # Scales that stand in for the width of a limit without an opposite.
SMALLEST_SET = 1.3  # Times the tube that noise alone makes. A smaller terminal set would not return into itself.
ROOMY = 0.15, 0.5  # A terminal set is made as large as takes these shares of the states' and the inputs' limits.
QUICK = 40  # Strides. Settling sooner is worth nothing, as a high gain does badly once inputs saturate.
FEEDING_ROUNDS = 6  # In which the model's uncertainty and the tube enlarge each other.
JUDGED_STEPS = 50  # Over which calibration compares models by their tubes.
SETTLED = 0.05  # The share that is left of a start within the terminal set, once it counts as settled.
SIZES_TRIED = 3  # For one terminal set. Each costs a proof.

# A body among obstacles.
CRAWL = 0.15  # Of each input's largest size: the default limit while nothing is proved.
SLOWINGS = 4  # Bisections between the stop and the wish, which give sixteenths of the wish.
SWAY = 1e-3  # Metres by which a path that ends no nearer to an obstacle may first come nearer.
SAME_CLEARANCE = 1e-6  # Metres within which two clearances are the same.
ON_THE_SPOT = 0.1  # A body turns on the spot if its origin moves less than this share of its furthest corner's way.
ELBOW_ROOM = 0.02  # Metres that must be free beyond its circle for such a turn.
PUBLISHED_POSES = 8  # The most poses of a stop that a command carries.
CRAWL_ROOM = 0.5  # Metres that must be free beyond a body's circle for it to crawl without any model.

# A measured stop.
MEASURED_SLOWINGS = 6  # Bisections between the stop and the wish.
COMFORT = 0.02  # Metres of room that a new command leaves beyond what its proof needs.
STATED_SLACK = (0.02, 0.02, 0.05)  # The default slack forward and sideways in metres, and of the turn in radians.
STATED_GAIN = 1.1  # The default for the most speed for a unit of command.
GUESSED_REACTION = 1.0  # Seconds, for a stop that is neither measured nor stated.
GUESSED_STOP = 4.0  # Seconds that such a stop then takes from the highest allowed speed.
STILL = 0.05  # Of an axis's limit. A lower speed counts as rest.
STARTS = 100  # The most samples of a window from which the bound is worked out.
PUSH_MEMORY = 2.0  # Seconds after a command in which it can still explain a rise of the speed.
STRETCH_STEP = 1.05  # The factor by which the search for a long stop's stretch goes up.
LONGEST_STRETCH = 8.0  # A stop that is longer than this many times the stated one counts as no braking at all.
COUNTED_STOP = 0.25  # Of an axis's limit. Only a stop from a higher speed counts as a test of the stated numbers.
CLEAN_STOPS = 10  # In a row, after which the stated numbers return.

# Response models.
LATER_BLOCKS = 10  # The steps from the end of a plan until the filters settle are checked in this many blocks.
FAR_FUTURE = 10  # Settling times. A program takes the state that much later for the one at the end of time.
LONGEST_HOLD = 0.6  # The most of a plan's steps for which its first input is held.
RETREAT = 0.5  # One-step bounds by which a plant that is too near a limit is led further back than a proof needs.
SETTLING = 3  # Times the nominal model's box. While a held input's box is wider, the nominal model may choose.
ROUGHNESS = 3e3  # The weight of a plan's changes. Violent braking widens the boxes, which a program does not see.
