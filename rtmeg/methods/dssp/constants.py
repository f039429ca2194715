"""The constants of guarded DSSP, in the order of its steps (docs/gdssp.md).

Those of the window and its weighting, which other methods share, are in `rtmeg/core`.
"""

import numpy as np

# The background model

HEADROOM = 1.2
"""The brain's variance is taken as this much larger than it is, as it varies with direction."""
EXPONENTS = np.arange(0.8, 1.55, 0.1)[:, None]
"""Powers of the Gram eigenvalues: above 1 for sources deeper than the source space reaches."""
FIRST_STEPS = 4
"""Steps of learning before the first fit. Later, each fit makes one for the next."""
LEAST_EDGE, BULK_MARGIN = 1.4, 1.0
"""A component stands out beyond this many times the model's variance, and beyond this many times
the Marchenko-Pastur edge. Weaker ones hold more brain than interference."""
MOST_STANDING_OUT = 56
"""Room for the most interference that is removed, and for strong sources in the brain."""
SAMPLES_EACH = 8
"""Independent samples for each of them. With fewer, what is left could not show the noise."""
CLEARLY = 2.0
"""Components this far beyond the edge are set aside while learning. Weaker ones stay in, or the
model would shrink step by step."""
STRONG_DIPOLE = 3.0
"""Up to about this ratio, the guard cannot tell an ordinary dipole from interference."""
SLOWER = 2000
"""The brain is slow: with this many samples of noise, it has about one for each direction."""
NOISE_SPREAD, NOISE_SAMPLES = 0.7, 100
"""The deviation of the log variance between channels of one kind, and the most samples that one
channel's estimate is trusted as. Where the brain or a wire hides its noise, the kind's prevails."""
ONE_CHANNEL = 0.7
"""A pattern with this share of its power in one channel is that channel's noise."""
GAIN_FLOOR = 3e-5
"""Gains that are off by 0.5 % turn this share of the brain's power into noise."""

# The priors

UNEXPLAINED = 5e-4
"""Share of a pattern's power that no source explains: the sensors' gains are off by up to 1 %,
and a pattern is estimated with noise."""
GRID_ERROR = 3e-3
"""The same for a dipole that lies between the points of the grid."""
SCALP_SHARE = 1e-3
"""Dipoles on the scalp can mimic the brain, so they get only enough weight to claim what the
brain explains far worse."""
SMOOTHNESS = 0.6
"""Added to the brain's cost in that ratio, or fields as smooth as a room's would pass for brain."""
LOWEST_LIMIT, HIGHEST_LIMIT = 0.3, 2.5
"""The limit on the likelihood ratio stays in this range, as mixing and noise move it towards 1."""
BEYOND, LEAST_MAHALANOBIS_LIMIT = 2.5, 8.0
"""Dipoles 5 mm beyond the source space have this many times the distance of its outermost."""
FOCUSING_STEPS, FOCUS_POINTS, FOCUS_FLOOR = 7, 300, 0.03
"""A focused prior rests on few points, and keeps some of the broad one for a wrong head model."""
JOINT_DIRECTIONS, GAIN_ERROR = 128, 2e-5
"""So many fields hold all of both priors but what gains that are off by 0.5 % add, the second."""
EYE_SHARE = 0.3
"""With `eyes`, their weight in the interference's prior. Ten times as much changes nothing."""
MUSCLE_FIELDS = 30
"""About as many as a helmet resolves of the muscles."""

# The guard

FOCAL_RATIO = 15.0
"""A component this far above the model is a source of its own, with a clean pattern. Where the
likelihood ratios overlap, only those get the benefit of the doubt: weaker ones cost as much to keep
wrongly as to remove wrongly."""
FAINT_RATIO, FAINT_LIKELIHOOD_RATIO = 3.0, 1.5
"""Below this ratio a pattern is half noise, and its Mahalanobis distance says little. It is
spared up to this likelihood ratio, beyond which it tends to hold the next of a moving magnet's
components."""
CHANCE_MARGIN = 2.5
"""Noise in a pattern adds to its Mahalanobis distance. This many times the expected share is taken
off, as the noise is coloured and recent samples weigh more."""
DISTANCE_MARGIN = 2.2
"""Up to this many times the limit on that distance, a source may lie up to a centimetre beyond the
source space, or be a wire close above it. Its time course then decides."""
DOUBT = 0.4
"""From this share of either limit on, the guard spares a component without being sure."""
DIPOLE_SHARE, DIPOLE_RATIO = 0.95, 6.0
"""On 64 radial magnetometers, dipoles reach 0.96 or more, and interference 0.945 at most. The
ratio is low, as the course that fits best takes in some of the weak components."""
SEARCH_STEPS = 12
"""About one for each factor of ten in the components' power."""
BRAIN_BAND_HZ = np.array([1, 50, np.inf])
"""No strong source in the brain has most of its power above the second of these. Below the first,
a wire that moves with the breath would pass for one."""
ACTIVE = 0.3
"""Of a course with unit variance in the fit, less than this says nothing about its spectrum."""

# Muscles

MUSCLE_HZ, MUSCLE_BAND_HZ = 45.0, (20.0, 200.0)
"""Muscles are learnt above the brain's rhythms, and have most of their power in this band."""
TENSION_S = 0.05
"""Tension is judged on pieces this long, which resolve 10 Hz."""
FEW = 4
"""The strongest so many components of a piece do not count, as mains and pulses have no more."""
TENSE, TENSE_S = 2.0, 10.0
"""A piece with this many times the resting power is tense. So much tension is remembered."""
RESTING_S = 60.0
"""The resting power is the lowest of late, and may double within this time."""
FAST_EDGE = 1.5
"""A muscle's component exceeds this many times the Marchenko-Pastur edge."""
TENSING = 1.3
"""Refits follow each other closely while each knows this many times as much tension as the last."""
READY_SHARE = 0.5
"""The Wiener filter always expects this share of that power."""

# Unmixing

UNMIXING_EDGES_HZ = np.array([0, 1, 2, 4, 8, 16, 50])
"""Octaves of the band in which the brain is active."""
INDEPENDENT = 0.5
"""Rhythms and bursts have about this share of the independent samples that their band allows."""
FITTED_SAMPLES = 150
"""What the weighted covariance itself counts as. It alone holds what is no longer active."""
OUTSIDE_TRUST = 0.5
"""The interference's prior knows its sources less well than the brain's does."""
BAND_LOADING = 0.02
"""Share of the model's variance that keeps a band with few samples from being singular."""
UNMIXING_STEPS = 2
"""Of Fisher scoring, which has converged by then."""
LEAST_DISTANCE = 0.15
"""A prior is trusted as if a pattern cost at least this much for its power. One that happens to
fit well, or was focused on that very pattern, is no more certain for that."""

# Spikes

SHARP_S, BROAD_S = 0.03, 0.25
"""A spike shows best in the mean of its sharp wave, less that of the stretch around it."""
SPIKE_DIRECTIONS = 50
"""It is sought in so many of the brain's fields, which hold nearly all of a superficial one."""
SPIKE_RATIO, TRIMMED = 3.0, 2.0
"""Its squared distance is the first of these times the median, which ongoing activity seldom
reaches. Samples beyond the second do not count as ongoing activity."""
AROUND_S = 1.0
"""The interference beside a spike is measured within this time of it."""
LEAK_DOUBT = 3.0
"""A spike may pass the references this many times as well as the mean source of its power."""
CALM = 9.0
"""Nothing is learnt while a reference is three deviations beyond its usual size."""
SAME_FIELD = 0.85
"""Two spikes whose fields have this cosine come from one focus."""
MOST_FIELDS, MOST_AVERAGED = 16, 20
"""Room for several foci and for chance. A longer average would not follow a moving head."""

# The references

CAUTION = 3.0
"""What references hold of the brain distorts it for good, while their noise averages out. This
weight lowers the distortion by a third. A larger one amplifies interference too weak to be seen."""
PROBES = 12
"""Directions of each kind from which the spectra of the brain and of the noise are taken."""
MUSCLE_SHARE = 0.3
"""A component that owes this share of its variance to tense muscles is not judged by the guard."""
PROTECTION = 2.0
"""A learnt spike counts as ongoing activity of this many times its peak, so little of it passes."""
NOISE_DOUBT = 4.0
"""Its noise is taken as this many times that in the finest fields, as the background adds to it."""

# The Wiener filter

LOOK_BACK_S = 0.256
"""A quarter of a cycle at 1 Hz, below which most interference outweighs the background anyway."""
LOWEST_HZ, SPLIT_HZ = 0.5, 16.0
"""Bands are octaves from the first. From the second on they come from the last seconds alone, so
that they follow a stimulator; slower ones need a longer stretch."""
LEAST_WEIGHT = 0.05
"""Errors at the frequencies that the weighting stops still count this much."""
SPILL = 0.03
"""Share of each band's density that its neighbours are taken to hold too, since a band with few
samples misses some of its components."""
SURPRISE = 4.0
"""An estimate this many deviations beyond its usual size is new interference, and stays out."""
BOUND = 2.0
"""Nothing is put back of a reference that changes by many times these deviations. Interference
that comes seldom, such as a blink, is far stronger then than its spectrum says."""
JERK_BOUND = 13.0
"""The same in a file, from this part of the leverage that raises an alarm."""
LONE = 12.0
"""A jerk has this many times the leverage of the seconds around it. Speech has about six."""
SPREAD_SAMPLES = 200
"""Enough to tell the output's usual power to a fifth."""
RELATIVE_WIDTH = 0.3
"""Of a band at low frequencies, where spectra fall steeply."""
LINE_WIDTH_HZ, LINES_UP_TO_HZ = 2.0, 100.0
"""Bands stay this narrow, to part lines, over the range in which MEG is read."""
TERMS_EACH = 1.5
"""Each band holds at least this many terms for each reference, or it would miss components."""

# Alarms

SPAN_S = 0.01
"""The residual's power is averaged over this long."""
HOLD_S = 0.25
"""An alarm that no refit answers ends this long after the last sign of interference."""
DEVIATIONS = 8.0
"""So far out that a day's ten million spans of noise raise no false alarm."""
ONSET_SAMPLES = 400
"""The usual power of the residual is taken from this many samples: forty spans at 1 kHz."""
INSIDE_OVER_NOISE = 0.15
"""The onset test leaves out the directions in which the brain has this share of the noise."""
SURGE = 4.0
"""Twice the usual amplitude is a new source, which the references may not yet be blind to."""
SURGE_SPANS = 10
"""It must last so many spans. A refit that is hurried by a spike would take a part of it away."""
LEVERAGE_S, LEAST_LEVERAGE = 0.3, 40.0
"""The error of a pattern that was fitted on T seconds grows with its reference, and reaches the
brain's size when the squared deviations are about T over the first of these. The second happens
in a heartbeat or a deep breath."""
LEVERAGE_MEAN_S, CHANGE_S = 0.03, 0.35
"""That holds for slow references, so they are averaged over a pulse of a stimulator. Changes count
from the mean that the weighting takes away."""
FOCAL_LEAK = 4.0
"""A focal source passes a reference this many times as well as ongoing activity of its power."""
JERK_RATIO, JERK_NOISE = 2.5, 0.11
"""A change over 10 ms is examined from the first of these times the background's variance. Noise
keeps about the second share of its variance in such a mean."""
JERK_SHARE = 0.12
"""Interference must make this share of its power. Less may be the fringe of a strong source."""
TAIL_S = 0.37
"""Input that is kept for a new fit's history: the longest that any looks back, at any rate."""
LEAKING_INTERVAL_S = 0.4
"""While a strong brain source leaks outside, refits come this often, for the guard to see it."""

# The subspace tracker

TRACKED, TRACKED_S = 24, 3.0
"""It keeps so many components, and forgets with this time constant: a few words of speech."""
HISTORY_S = 10.0
"""The fit's own patterns count as this much data."""
PIECE_S = 0.02
"""Longer blocks are taken in pieces, which keeps the eigenproblem small."""
BASELINE_S = 0.25
"""The level from which interference is measured follows the cleaned samples this slowly."""
COURSE_DIRECTIONS = 40
"""Time courses are read from about so many of the fields that interference favours most."""
TRACKED_EDGE = 1.5
"""A component is removed from this many times the Marchenko-Pastur edge on."""
KNOWN_SHARE = 0.8
"""Of a pattern that lies this far among those that the fit knows, that part needs no prior."""
CLAIMED_SHARE, BRAIN_WEIGHT = 0.5, 0.03
"""A pattern is interference if that prior claims the first of these of its power. The brain's prior
then counts with the second, as it would keep a part of any metal close to the head."""
SPLIT_STEPS = 6
"""More would change the gains by less than their noise."""
BEFORE_S = 0.15
"""The level before an alarm is the mean of this much of the oldest input that is kept."""
RELIEF_S, RETURN_S = 0.5, 2.5
"""The tracker's output counts in full for the first of these after the last alarm, and fades over
the second. A fit needs about that much of a slow movement to do better."""
ALARM_S, SHORTEST_SHARE = 0.5, 0.15
"""After alarms of less than the first in all, both are as much shorter, down to that share."""

# From one fit to the next

GROWTH = 4.0
"""A fit stays while no direction's variance has grown by more. Rhythms and breathing reach 3."""
FAST_CHANGE = 4.0
"""Nor may a reference's fast power change by more, which the Wiener filter must follow."""
BRIDGE_S, BRIDGED = 0.3, 3.0
"""Slow artifact that a new fit ends would leave a step, which reads like a spike. Its median over
this long, which a burst's pulses do not move, dies away if it is under this many signals' size."""
LEAST_SPECTRUM_S = 1.0
"""Less data say too little about the references' spectra."""
SLOTS = 12
"""Interference is forgotten in twelfths of the memory's span."""
SLOT_RANK = 16
"""Two moving parts and a stimulator's lead give about this many components."""
NEGLIGIBLE = 2.0
"""A cleaned mean under this many times the signal's size, or under this part of the offset, shows
that the sensors' own offsets do not matter."""
YOUNG_S, LATER_OFFSET = 30.0, 10.0
"""After this long, only an offset under this many times the signal goes at once. A larger one is
the sensors' own, which a step in all channels has made look like interference."""
DRIFT_PER_S = 0.01
"""Otherwise the level moves by at most this share of the signal's size for each second between two
fits, which is less than the sensors drift."""

# Warnings

DOUBTFUL_DB = 6.0
"""Doubtful activity is worth a warning from twice the brain's amplitude on. The brain's own
rhythms stay below that."""
JUDGED_S = 2.0
"""On less data, the ongoing activity itself stands out by chance."""
COSTLY_DB = -5.0
"""From here on, what cleaning subtracts of the brain and the noise is worth a warning."""
MISTAKABLE = 0.05
"""The same for the share of the brain that the guard cannot protect."""
