"""Every tuned value of the learner: a frozen dataclass a stage, and at the end each mode's preset.

A name ends in its unit where it has one:

- `frames` are STFT frames, whose hop is a quarter of the window.
- `short_frames` are 32 ms, the grid of voice activity.
- `steps` are observation steps of 64 ms, the grid of features and clustering.
- `observations` count those of full strength. A second of speech gives about six.
- `nats` are natural logarithms of a likelihood ratio.
- `distance` is a mean square in the scaled units of `TdoaMetric`, where 1 is about eight degrees.

A `share` runs from 0 to 1, and `over` names a ratio of powers. A `ramp` gives the two values
between which a verdict goes linearly from one end to the other. A point is one bin of one frame.
Grids and sizes that the state format fixes stand beside their code instead.
"""

import math
from dataclasses import dataclass, replace

Pair = tuple[float, float]


# ---- The stream


@dataclass(frozen=True)
class ModeConfig:
    """What sets the modes apart. A longer wait for the learner buys quality."""

    latency_seconds: float
    window_seconds: float  # a long STFT window holds more of the room, and blurs moving heads
    memory_seconds: float  # of sound that a model rests on
    # Between blind updates: the least for a young model, and the most for an old one.
    update_seconds: Pair
    bases: int  # NMF bases a source; a longer memory can support more
    # Between looks at the input: while a new speaker may be starting, and otherwise.
    alert_tick_seconds: float
    calm_tick_seconds: float
    offline: bool = False  # whether there is time to refine a blind model before it is used


@dataclass(frozen=True)
class StreamConfig:
    """Bands and waits that all the modes share."""

    lowest_hz: int = 65  # below lie DC and mains hum
    speech_hz: int = 4000  # speech has little above
    core_hz: int = 8000  # above lie most of the bins at a high rate, and in them mostly noise
    highest_hz: int = 24000  # nobody hears what lies above
    # Once a first pass has heard people alone, moving heads matter more than the room's tail.
    conversation_window_seconds: float = 0.256
    # The longest wait for the learner. In block mode the wait, the window and, in the background,
    # the learner's own work must all fit in the latency.
    tick_seconds: float = 0.52
    background_tick_seconds: float = 0.26
    opening_ticks: int = 10  # all are new at first, so a wait is at most the stream's age over this
    # Beyond this many samples a second, of all channels up to 48 kHz, the learner works less often
    # and fits its filters more roughly, to keep up on one core: by their ratio to that exponent.
    easy_samples: int = 64000
    bulk_exponent: float = 0.6
    # Diagonal loading of the FIR fit, as shares of a bin's power and of the mean power. It pulls
    # each source towards an even share where the mixture is weak.
    filter_loading_shares: Pair = (1e-4, 1e-3)
    filter_share: float = 0.4  # of the window, as FIR taps; more add cost and no separation
    filter_iterations: tuple[int, int] = (3, 8)  # conjugate gradients, for large and small arrays
    first_pass_seconds: int = 2  # read at once, since nobody waits for the result
    restart_seconds: int = 120  # up to here, a first pass starts over without a foreign channel


@dataclass(frozen=True)
class FaultConfig:
    """The faults that show within one frame. C gets it as `ss_fault_limits`."""

    # Of the loudest channel's power. No working microphone in one room is 50 dB under another.
    dead_share: float = 1e-5
    weak_share: float = 0.02
    # That the original leaves unexplained; a neighbour leaves more.
    copy_residue_share: float = 1e-4
    # Of a channel's power, in the DC bin and at the mains frequency. Speech has next to none there.
    offset_share: float = 0.2
    hum_share: float = 0.1
    hum_over_rumble: int = 20  # in the bins beside it, which only rumble fills too
    least_clipping: float = 4e-3  # of full scale; quieter integer audio has flat tops of its own
    flat_pairs: int = 3  # of samples at the peak in one hop, which chance does not exceed


@dataclass(frozen=True)
class ChannelConfig:
    """Gives the channels their roles."""

    lasting_seconds: float = 1.5  # a shorter fault is not worth a change of microphones
    opening_seconds: float = 0.4  # enough for a fault that is there from the start
    opening_share: float = 0.8  # of all that has been heard, in which such a fault must show
    silence_warning_seconds: int = 60  # no room is digitally silent for so long
    memory_seconds: int = 60  # so that a change of wiring is followed
    attentive_seconds: int = 12  # until then every frame is used; later a sample will do
    check_seconds: Pair = (1, 3)  # between verdicts, early and late, since each inverts a matrix
    check_age_ratio: int = 30  # in between, the wait is the seconds heard over this
    points: int = 96  # bins sampled a frame, which is plenty for a covariance of channels
    low_hz: Pair = (100, 400)  # where the microphones of one array hear nearly the same
    mix_residue_share: float = 5e-4  # that no sum of the others explains; a microphone leaves more
    subtracted_weight: float = 0.05  # a channel that takes more of another away is no mix
    # The share of the low band that no other channel explains: in an array's microphone at most,
    # in a foreign channel at least, and in one that is foreign whatever its level does.
    array_share: float = 0.35
    foreign_share: float = 0.3
    unrelated_share: float = 0.9
    swing_db: int = 4  # processing makes a channel's level swing against the array's
    gated_swing_db: int = 12  # which no microphone's does, so that a pair is enough to show it
    # A party of a call is over the other channels by the first for so long, and coherent with none.
    # Or it is over them by the second for that share of the time, as in a studio's booth.
    feed_over_others: Pair = (100, 1000)
    isolated_share: float = 0.4
    feed_seconds: float = 0.25
    feed_coherence: float = 0.02
    # Beside an array, it is over its floor by the second while the others are under the first, for
    # longer than a loudspeaker's delay, and for that share of the time in which it is so loud.
    solo_over_floor: Pair = (6, 100)
    solo_seconds: float = 1
    solo_share: float = 0.25
    fade_in_seconds: float = 0.3  # the first frames are partly empty, and far under the floor
    floor_rise: float = 1.1  # a second; slow, since a monologue must not become the floor
    sounding_share: float = 1e-3  # of the median channel's power; with less, a channel is off
    # Timecode is a square wave, with a kurtosis of 1 against noise's 3. Nothing else is decoded.
    timecode_kurtosis: float = 1.8
    # A talker is taken from a microphone that favours them by this much, against the reference and
    # the others: the second to begin with. A stereo pair or a spread array stays under both.
    own_microphone_db: Pair = (13, 18)
    most_gain_db: int = 8  # by which two microphones are believed to differ, until others show it
    chance_frames: float = 2.5  # over the frames heard, the coherence of chance, as frames overlap
    later_stride_frames: int = 4  # the sample of frames after the attentive seconds
    first_check_ratio: int = 2  # the first verdicts come after the seconds heard over this
    # A channel is foreign only beside an array: so many channels, and that share of all. It must
    # also leave this multiple of their median unexplained.
    array_channels: int = 3
    array_channels_share: float = 0.5
    foreign_over_median: int = 2
    sporadic_ratio: int = 4  # clipping and bad samples come and go, so a gap counts this much less
    offset_seconds: int = 10  # over which an offset is measured; speech averages out
    mild_ratio: int = 2  # an offset, hum or a weak channel harm little, so they must last longer


@dataclass(frozen=True)
class SurveyConfig:
    """Relates the channels of a whole recording. A cell is a few bins of a few frames."""

    frame_seconds: float = 0.064
    octaves_hz: tuple[int, ...] = (125, 250, 500, 1000, 2000, 3875)
    cell_bins: int = 4  # narrow enough for instruments to lead in turn, unlike in whole octaves
    cell_frames: int = 3  # so that a room's reverberation averages out
    stretch_cells: int = 5  # about a second, in which neither a head nor a compressor moves much
    # A channel's loudest cells are of whoever is nearest to it: this share, and at least so many.
    loudest_share: float = 0.01
    least_cells: int = 12
    # Arrays, stereo pairs and table microphones swing by up to 9 dB, lapels by 12 to 28.
    close_swing_db: float = 10
    copy_residue_share: float = 1e-3  # two converters' noise leaves less, and a neighbour more
    steady_db: float = 3  # noise and timecode vary by less, and any talk by more
    # For the high and the low coherences: of the stretches' levels, and of their coherences.
    coherence_quantiles: tuple[Pair, Pair] = ((0.9, 0.75), (0.4, 0.1))
    chance_coherence: float = 0.13  # unrelated channels reach 0.11, and a live room's bleed 0.18
    # A mix repeats a part with a coherence that no room leaves. Its swings against two of its
    # parts add up to at most that share more than theirs against each other.
    mix_coherence: float = 0.68
    mix_detour_share: float = 0.3
    # As in `MusicConfig`, and the same without the partials that never change. Over a whole take,
    # speech stays under 0.18, and a band's mix is over 0.33.
    music_correlations: Pair = (0.28, 0.1)
    brief_seconds: int = 20  # a shorter clip may end before anybody is heard alone


@dataclass(frozen=True)
class PlaybackConfig:
    """The canceller's part in the latency, and the search for playback that was not named.

    The canceller itself runs on the audio thread, so its values are in csrc/audio/.
    """

    # Blocks by which it trails the input: for an array in live mode, whose filters need the rest
    # of the look-ahead, and at most, which is a whole frame of its suppressor.
    lag_blocks: tuple[int, int] = (1, 15)
    # Of playback that a recording's canceller hears beforehand. It takes the first to settle, and
    # the second to return to the path of the start.
    rehearsal_seconds: tuple[int, int] = (20, 4)
    faint_share: float = 1e-3  # of the loudest second's power, under which nothing is being played
    # Of the echo's power. Fainter sound may be what the canceller missed, so it founds no talker.
    remnant_share: float = 0.03
    window_seconds: int = 4  # of the search, by GCC-PHAT; it holds a phrase at the longest lag
    # Between searches: the first where a guest is to be cancelled in time, and otherwise that share
    # of the stream's age, up to the second.
    every_seconds: Pair = (2, 20)
    age_share: float = 0.5
    highest_hz: int = 4000  # calls carry little above
    # The echo's lag. No array is as wide as the first, no room as long as the second, which holds
    # for close microphones, and no call as slow as the third.
    lag_seconds: tuple[float, float, float] = (0.02, 0.06, 0.72)
    peak_over_rms: int = 12  # of all lags; chance seldom reaches it
    tolerance_seconds: float = 0.005  # between two searches, which must agree


# ---- Frontend


@dataclass(frozen=True)
class NoiseConfig:
    """The three estimates of steady noise."""

    # For the features, the floor rises by this factor a step: 2 dB a second, slower than speech.
    floor_rise: float = 1.03
    # For close microphones, the minimum of so many spans, which together outlast a phrase.
    span_short_frames: int = 24
    spans: int = 5
    smoothing_short_frames: int = 3  # so that one dip does not set the minimum
    # For the noise's spatial covariance.
    memory_frames: int = 100  # enough for a full-rank matrix, and short enough to follow a fan
    smoothing_bins: int = 17  # so that the gaps between partials do not pass for noise
    over_minimum: int = 6  # noise scatters this far over its lowest level
    minimum_updates: int = 12  # that the lowest level is taken of, about one a second
    saved_frames: int = 25  # that a saved covariance counts for, since the noise may have changed


@dataclass(frozen=True)
class RoomToneConfig:
    """Keeps a steady background on finished tracks."""

    window_seconds: float = 0.032  # at least; short, so that it follows the edges of words
    update_windows: int = 8  # between estimates of the background
    # It must be steady, so its memory is long, and its minimum spans some 20 s of lively talk.
    noise: NoiseConfig = NoiseConfig(memory_frames=1000, minimum_updates=80)
    lead_seconds: int = 10  # half of that span, where the latency lets it look ahead
    smoothing_bins: int = 9  # of a point's power, since single bins of noise scatter widely
    most_ratio: int = 1000  # of a point over the noise; more changes nothing, and costs precision
    over_subtraction: float = 2  # the smoothed noise stays under this, and so does not warble
    fill_margin: float = 1.25  # for the same scatter, or noise that is there would be topped up


@dataclass(frozen=True)
class WpeConfig:
    """Weighted prediction error dereverberation."""

    highest_hz: int = 8000  # the air absorbs the tail above
    memory_seconds: int = 30  # the room changes slowly
    saved_seconds: int = 5  # of sound, before a new fit replaces a saved one
    # The next solve is due when the sound heard has grown by the factor, or by the seconds.
    solve_growth: float = 1.25
    solve_seconds: int = 3
    least_variance_share: float = 0.1  # of a point's power, so that no point dominates the fit
    ridge: float = 1e-4  # of the diagonal, for single precision
    young_ridge: float = 0.03  # added, over the age squared, since few frames overfit
    noise_weight: int = 3  # in a point's variance, since points near the noise teach little
    # The prediction is scaled by its success on unseen frames, over this time and these bins.
    validation_seconds: int = 4
    validation_bins: int = 15
    validation_boost: float = 1.6  # each fit is better than the one before, which was validated
    music_pause_seconds: int = 1  # of held notes, which is longer than a drawn-out vowel
    reverberant_quantile: float = 0.75  # of the bins, since a room rings more in some
    dry_share_ramp: Pair = (0.004, 0.015)  # the past predicts about this much even of dry speech
    held_share_ramp: Pair = (0.45, 0.7)  # no room's tail is this much of the power; a note is
    validation_age_ratio: int = 2  # a young fit improves fast, so it is judged on its age over this
    least_age_seconds: float = 0.5  # that the young ridge takes, which bounds it
    removed_bins: int = 3  # few, so that one held partial still shows
    least_predicted_share: float = 0.01  # a smaller prediction is mostly chance, and is scaled down


# ---- Features


@dataclass(frozen=True)
class MusicConfig:
    """Tells music from speech by the correlation of spectral peaks over time."""

    lag_seconds: float = 0.25  # the partials of speech have moved by then, and a note's have not
    span_seconds: Pair = (2.5, 8)  # for held notes, and for music, which a humming pause is not
    partial_hz: int = 60  # the width against which a partial stands out
    highest_hz: int = 3000  # partials blur above
    correlation: float = 0.31  # speech stays under 0.28, and an ensemble above 0.35


@dataclass(frozen=True)
class OnsetConfig:
    """Picks the points that are mostly direct sound (the precedence effect)."""

    over_recent: int = 2  # the last frames, whose reverberation is still there
    over_floor: int = 5  # noise scatters this far over its floor
    # The share of an onset's power that is left 48 ms later. A click has gone by then.
    lasting_share_ramp: Pair = (0.15, 0.3)
    embedding_over_floor: int = 15  # quieter frames would describe the noise, not the voice


@dataclass(frozen=True)
class TdoaConfig:
    """GCC-PHAT, and the scale on which its results are compared."""

    peaks: int = 3  # kept for each pair, since a reflection may outdo the direct sound
    lesser_peak_distance: int = 4  # the cost of preferring a peak of no height to the highest
    most_distance: int = 36  # that one pair can add, since a reflection may have fooled it
    # An aperture is the time that sound takes between two microphones. Beyond a metre, spacing
    # no longer widens the delays that a head can make.
    aperture_seconds: Pair = (2e-5, 3e-3)
    first_aperture_seconds: float = 3e-4  # 10 cm, a usual array, until it has been measured
    remeasure_growth: float = 1.05  # of the reverberant points heard; less would change nothing
    chance_points: int = 5  # added to a bin's count in the fit, since few points look coherent
    diffuse_share: float = 0.85  # of a reverberant tail; the rest is the microphones' own noise
    # One unit of delay is this share of the aperture, about eight degrees, plus the resolution.
    unit_aperture_share: float = 0.1
    resolution_seconds: float = 6e-6
    # One unit of level at these apertures. Only coincident microphones hear the same reflections.
    level_aperture_seconds: tuple[float, ...] = (6e-5, 2e-4, 2e-3)
    level_unit_db: tuple[float, ...] = (0.75, 1.2, 1.8)


@dataclass(frozen=True)
class VoicingConfig:
    """Voice activity detection by a harmonic comb."""

    pitch_hz: Pair = (70, 400)  # from a low man's to a child's
    pitches: int = 120  # 1.5% apart, so that the tenth partial still fits
    glide_pitches: int = 9  # the range that a voice may cover in a short frame
    match_ramp: Pair = (0.08, 0.14)  # clatter and rustle stay under the first
    # The comb's weight is 0, 1, 1 and 0 here. Partials are strongest and sharpest in between.
    weight_hz: tuple[float, ...] = (50, 100, 700, 2000)
    envelope_bins: int = 21  # wider than the spacing of any voice's partials
    floor_bins: int = 9  # over which the noise floor is smoothed, since it scatters
    floor_weight: int = 3  # added to the spectrum, so that noise shows no ripple
    clear_over_floor: int = 30  # at which a band has a quarter of its weight


@dataclass(frozen=True)
class SignatureConfig:
    """The fine spatial signature."""

    smoothing_bins: int = 9  # so that the whitening says little of any one seat
    loading: float = 0.003  # keeps the whitening of nearly equal channels bounded
    survey_points: int = 160  # a bin; then the whitening is fixed, as all signatures depend on it
    over_last: float = 0.5  # the share of the last step's power that is taken for reverberation
    over_floor: int = 6  # long frames of noise scatter this far over their floor
    reverb_channels: int = 4  # more would cost memory, and tell no more
    shrinkage: float = 0.7  # a bin's weight at which its mean counts half, since few are noisy
    quiet_weight: float = 0.01  # of a point near the noise in the survey, so that no bin is empty


# ---- Diarization


@dataclass(frozen=True)
class TrackletConfig:
    """Links observations from one place into tracklets."""

    # Onset points that agree on a TDOA: chance gives the first, and a clear syllable the second.
    least_points: int = 4
    full_points: int = 15
    gate_distance: float = 2.5  # from a full observation to its tracklet, within a head's sway
    gap_steps: int = 10  # a longer pause may be a change of speaker
    longest_steps: int = 24  # short tracklets stay pure, and clustering joins them anyway
    # A tracklet with fewer voiced observations, or fewer in all, is a noise or an error.
    least_voiced_observations: float = 0.35
    least_observations: float = 1.5
    end_observations: float = 2.5  # that place each of its ends, to follow somebody who walks
    trail_steps: int = 3  # after an onset, which are taken for the same voice
    overlap_weight: float = 0.3  # in the embedding, while another tracklet is active too
    summary_observations: int = 300  # the memory of a speaker's summary, about a minute of speech
    overlap_steps: int = 6  # another tracklet counts as active for so long, about a syllable or two


@dataclass(frozen=True)
class SpeakerModel:
    """The likelihood ratio that two clusters are one speaker. C gets it as `ss_speaker_model`."""

    prior_nats: float = 1.8  # for needing one speaker fewer

    # Location. The variances of a TDOA, as distances: at once, added after a long rest, and added
    # for a tracklet of one observation.
    steady_variance: float = 1
    lean_variance: float = 2.5
    observation_variance: float = 1.5
    lean_seconds: float = 6  # in which a head forgets its posture
    seats: float = 5  # how much likelier one place is for the same speaker than for anybody
    # The chance of a TDOA that fits nothing: after a pause, and while still speaking elsewhere.
    jump_chance: float = 0.005
    two_places_chance: float = 0.0005
    # A tracklet counts fully from this share of the observations in its time, which a reflection
    # never has, and counts half at so many observations.
    leading_share: float = 0.9
    fleeting_observations: float = 2
    same_seat_nats: float = 2.5  # the most that a place can prove, since two may share a direction
    other_seat_ramp: Pair = (0.6, 1.6)  # the distance of two clusters over the spread within them
    # Somebody who walks ends a tracklet where the next begins. The gap between the two, and the
    # distance of their ends over that of their means.
    unbroken_seconds: Pair = (-0.5, 0.8)
    walked_ramp: Pair = (0.22, 0.5)
    turn_nats: float = 0.7  # saved wherever the two clusters would otherwise take turns
    # Nobody speaks in two places at once. Each observation of that counts against, but for the
    # first few of two tracklets, which may be a reflection's. The ramp is of their distance.
    concurrent_nats: float = 1
    stray_observations: float = 1.5
    concurrent_ramp: Pair = (2, 6)

    # Voice. The variances of a cepstrum and of the log pitch: between speakers, within one from
    # place and mood, and of one step.
    cepstrum_variances: tuple[float, float, float] = (0.11, 0.035, 2.7)
    pitch_variances: tuple[float, float, float] = (0.04, 0.006, 0.1)
    pitch_nats: float = 6  # the most that pitch counts against, since it may be an octave off
    # From so many on, a small cluster's like voice in another seat is doubted: it may be a guest's.
    # A stream needs that at once, while a first pass can leave a stray to go by its voice.
    doubted_observations: float = 0
    # Laughing changes a voice, so it parts two clusters only while their cosine is below this.
    same_place_ramp: Pair = (0.65, 0.85)

    # Reverberation signatures, compared by their cosine. From one tracklet to the next:
    reverb_slope_nats: float = 8  # for a whole unit of cosine
    reverb_kept_cosine: float = 0.6  # which speaks neither for nor against a head that stayed
    # The chance that the head has moved enough to change it: at once, and added after a long rest.
    reverb_change_chance: float = 0.1
    reverb_rest_chance: float = 0.4
    reverb_most_nats: float = 8  # against, since a turn of the head changes it all
    # Between whole clusters, where it can only speak for them:
    reverb_worth_nats: float = 4  # for a whole unit of cosine
    reverb_even_cosine: float = 0.65  # which two seats in one direction reach
    reverb_observations: float = 5  # at which a cluster's signature counts half

    # To believe that the array moved, and all changed place at once. A stream has no way back.
    array_move_nats: float = math.inf
    matched_observations: float = 8  # that a cluster needs on its side of the move, to show a voice


@dataclass(frozen=True)
class ClusteringConfig:
    """Online agglomerative clustering of tracklets."""

    model: SpeakerModel = SpeakerModel()
    move_nats: float = 10  # to believe in a change of seat; a stream cannot take a merger back
    # A pair with longer delays is wireless. Its delay may jump while nobody moves, so if this
    # share of the speech has them, a move costs only the last share of the usual.
    wireless_seconds: float = 0.003
    wireless_speech_share: float = 0.25
    wireless_move_share: float = 0.25
    horizon_tracklets: int = 120  # scored one by one, at a cost of their square; older are summed
    recent_tracklets: int = 60  # kept for counting directions, which looks 8 s back
    rescore_growth: int = 2  # a tracklet that has grown less keeps its speaker
    restart_seconds: int = 15  # early merges rest on little, so all are made anew this often
    # The first pass clusters at so many tracklets, and whenever they have grown by the factor.
    first_tracklets: int = 8
    tracklet_growth: float = 1.5
    # A first pass has heard a speaker alone if so many observations, and that share of all theirs,
    # lie in tracklets that have the last share of their time to themselves.
    established_observations: int = 18
    established_share: float = 0.2
    alone_share: float = 0.9
    # A proposal counts as so many observations a second, and has this weight in each signature bin.
    proposal_observations: int = 6
    proposal_weight: int = 3
    heard_nats: int = 30  # for a speaker who sounds in the window, and so must be among its sources
    kept_nats: int = 8  # for the output that a proposal had before
    profile_observations: int = 60  # the latest, which make a signature of the present posture
    profile_tracklets: int = 8  # the latest, against which a proposal is scored
    told_nats: tuple[int, ...] = (3, 6)  # against a merger that leaves a first pass one short
    distinct_nats: int = -10  # under which two speakers stay apart once their tracklets are summed
    distinct_observations: int = 36  # proposals that have sounded together so long are never merged
    saved_age_seconds: int = 60  # a saved speaker counts as last heard then, and so may have leaned
    # Early on, the merges are made anew after the stream's age over this.
    restart_age_ratio: int = 3


@dataclass(frozen=True)
class LabelConfig:
    """Decides which clusters are speakers, and which output each has."""

    speaker_observations: int = 10  # voiced; fewer may be a reflection, a laugh or a lean
    # A stream cannot wait for that, so for a while it tries a smaller cluster.
    newcomer_observations: int = 2
    probation_seconds: Pair = (6, 12)  # if it was never alone, as a blend is not, and if it was
    # A cluster that is clearly nobody else needs fewer: over 1 plus this a nat, up to the most.
    clear_discount: float = 0.2
    most_discounts: Pair = (1, 3)  # if it was never alone, as a reflection is not, and if it was
    # A cluster that was never alone may be somebody's reflection. A stream gives it no turns until
    # it is large enough with this much less discount. A first pass would lose a person for good, so
    # it takes back only what the discount lacks of this.
    reflection_discount: float = 0.5
    same_seat_surcharge: int = 2  # times more, in a larger cluster's seat, as it may be their laugh
    founding_observations: int = 30  # an output stays with the cluster that has its first ones
    incumbent_weight: int = 2  # when outputs are short, since a swap costs two tracks
    first_output_share: float = 0.25  # of a speaker's speech, for the first of two outputs to stay
    music_share: float = 1e-3  # that a tracklet counts for in music, where it proves no speaker


@dataclass(frozen=True)
class IdentityConfig:
    """Knows the people of a saved state again. A step is 64 ms of speech."""

    # A voice's covariance starts as the identity with this weight, and keeps that loading.
    prior_steps: float = 5
    loading: float = 0.1
    # Of a mean cepstrum from one day and seat to another, against that of a single step.
    day_variance: float = 0.03
    # The log of the distance over that: as usual between two people, where it speaks neither for
    # nor against, and the least that counts. The nats are for a whole unit.
    usual_distance: float = 1.6
    even_distance: float = 0.95
    least_distance: float = -0.5
    distance_nats: float = 10
    cohort_pairs: int = 6  # of other voices, which correct a distance by half of their excess
    pitch_variance: float = 0.003  # of a mean log pitch; it has long tails, since moods differ
    pitch_nats: float = 0.5
    reliable_steps: int = 20  # at which a voice counts half, and the old place a quarter
    place_ramp: Pair = (4, 12)  # the TDOA distance of the same seat, and of another
    place_nats: Pair = (-1, 2.5)  # for another seat, which is common, and for the same
    member_nats: float = 1.5  # a member is likelier than a stranger
    sure_nats: float = 2.5  # a match that leads by less is reported, and teaches the state nothing
    # A stream moves a speaker to another output only against these nats, at so many steps heard.
    # Few steps prove little, and a late move splits a track.
    kept_steps: tuple[float, ...] = (8, 100, 400)
    kept_nats: tuple[float, ...] = (2, 2, 10)
    check_growth: float = 1.1  # of a speaker's steps, before a stream matches them again
    guess_frames: int = 8  # that a saved covariance counts for, since nobody sits just as before
    member_steps: int = 5  # a speaker with fewer is often a noise, and no voice to know again
    memory_steps: int = 1000  # of earlier meetings, that a saved voice keeps beside a new one


@dataclass(frozen=True)
class LoudspeakerConfig:
    """Finds a loudspeaker in a first pass. Cosines are of reverberation signatures."""

    speech_observations: int = 30  # beside music; with fewer, the music is what is to be separated
    quiet_share: float = 0.25  # of the observations, in the quietest of which the search starts
    cosine_a_db: float = 0.012  # that a difference in level counts for
    iterations: int = 4  # after which the groups have settled
    rival_observations: int = 8  # fewer give no signature
    host_observations: int = 40  # fewer may be the same person's, in overlaps
    own_cosine: float = 0.5  # those of so few that are this like the group join it
    # A head moves in that time. Notes fill other bins each time, so music keeps less than talk.
    lag_seconds: int = 10
    music_cosine: float = 0.7
    talk_cosine: float = 0.86
    # Against the people: one of them who leans back changes by less, or leaves their pauses empty.
    contrast_cosine: float = 0.05
    quieter_db: float = 5.5
    filled_share: float = 0.85
    pause_steps: int = 12  # a shorter gap lies within a sentence
    span_steps: int = 200  # it is taken to play on through a gap of so many, under the people
    # Of the points won while others speak. A television wins 0.06 to 0.3, a quiet person 0.02.
    background_share: float = 0.045
    evidence_share: float = 0.15  # of everybody's, which keeps it audible under them


@dataclass(frozen=True)
class OverlapConfig:
    """Detects known speakers under one another."""

    highest_hz: int = 2000  # the partials of two voices are resolved below
    # A point's weight at these frequencies. Below lies rumble, and above, a speaker who has moved
    # a little loses points to whoever happens to fit.
    weight_hz: tuple[float, ...] = (50, 90, 600, 900)
    weights: tuple[float, ...] = (0, 1.7, 1.7, 0.3)
    spacing_hz: int = 8  # finer bins would cost time, and resolve no more
    # One more source, from all sides, takes reverberation, noises and strangers. Its covariance is
    # smoothed over this band and these frames, so that it fits no one seat.
    diffuse_hz: int = 250
    diffuse_frames: int = 1000
    own_diffuse_share: float = 0.01  # added to each speaker, whose head will have moved
    # What is not new in a point: this share of the last frame, and this multiple of the noise.
    last_share: float = 0.7
    over_noise: int = 4
    winning_share: float = 0.4  # of a point's variance; leakage stays below
    iterations: int = 3  # of the variances, which hardly change after


@dataclass(frozen=True)
class ActivityRule:
    """From evidence to activity, with smoothing and hangover. C gets it as `ss_activity_rule`."""

    reach: int  # short frames on either side, over which the evidence is averaged
    threshold: float  # for that mean, in the diarizer's units of evidence
    share: float  # of everybody's evidence, so that leakage from a loud voice does not count
    gap: int  # short frames that a turn goes on through
    lead: int  # short frames added before, for weak consonants
    tail: int  # and after, for the reverberation
    instant_share: float = 0.7  # of the threshold, in the frame itself, which keeps edges sharp


@dataclass(frozen=True)
class ActivityConfig:
    """Who is active. `audible` rules steer the filter, and `speaking` rules give the turns.

    To take somebody for audible costs the others little, while to miss a word costs much. So those
    rules are the quicker and more generous. Turns instead bridge the pauses within a sentence.
    """

    context_short_frames: int = 40  # on either side, which covers the rules' reach and gap
    revisable_short_frames: int = 80  # a tracklet may still change its speaker for so long

    # Arrays. A unit of evidence is one observation, or one newly won point a short frame.
    array_audible: ActivityRule = ActivityRule(6, 0.5, 0.05, gap=8, lead=2, tail=4)
    array_speaking: ActivityRule = ActivityRule(8, 0.5, 0.06, gap=20, lead=0, tail=2)
    voiced_evidence: float = 1.0  # the likeliest speaker gets at least this, so no word is lost
    voiced_reach_steps: int = 5  # a sound with no voicing this near is a noise
    observed_steps: tuple[int, int] = (20, 10)  # before and after; a stream cannot look far ahead
    clear_wins_ramp: Pair = (30, 60)  # within the voiced reach; a stale covariance wins fewer
    most_over_observed: int = 16  # in wins; beyond it, the observed one has taken the other's place
    learning_reach_steps: int = 6  # a speaker is learned only this near to a sure observation

    # Close microphones. Evidence is the share of a track's sound that is its own speaker's.
    close_audible: ActivityRule = ActivityRule(6, 0.04, 0.03, gap=6, lead=3, tail=6)
    close_speaking: ActivityRule = ActivityRule(8, 0.08, 0.08, gap=20, lead=1, tail=2)
    music_evidence: float = 0.06  # held notes pass for noise, so all are audible, but not speaking
    # Direct feeds have no leakage, so they need no share.
    feed_speaking: ActivityRule = ActivityRule(8, 0.08, 0, gap=20, lead=1, tail=2)


@dataclass(frozen=True)
class CloseMicVadConfig:
    """Voice activity on each close microphone, against noise and crosstalk."""

    over_floor: int = 8  # a point of noise seldom exceeds its minimum by more
    learning_over_floor_db: int = 12  # quieter frames would teach the gains of the noise
    reverb_kept_share: float = 0.6  # of a point's power, a short frame later
    over_crosstalk_db: int = 12  # crosstalk scatters widely from point to point
    least_lead_db: int = -6  # a point further under another track is never the speaker's own
    chance_share: float = 0.12  # of a track's sound, which passes those tests by chance
    unvoiced_weight: float = 0.08  # of a breath or a rustle: enough to be kept, but not for a turn
    voicing_kept_share: float = 0.8  # a short frame later, which bridges a consonant


@dataclass(frozen=True)
class WearerConfig:
    """Decides whose each close microphone is, after a first pass."""

    late_seconds: float = 0.001  # a third of a metre, which is further than a head sways
    late_db: int = 3  # that it counts for, where the levels differ little
    gain_db: int = 12  # a track that is so much quieter than another is no speaker's own
    # Microphones are not close if those who lead by less have that share of all the observations.
    close_lead_db: float = 6.5
    far_share: float = 0.05
    unmiked_share: float = 0.7  # of the least lead that a wearer has, on their own track
    same_seconds: float = 0.00025  # delays that differ less are of one seat
    unmiked_observations: int = 25  # that prove a speaker who has no microphone
    judged_observations: int = 22  # with nobody else near, by which the VAD is judged
    missed_steps: int = 50  # of speech on a track that has no speaker, which show a missed one
    speech_evidence: float = 0.2  # of the VAD, which crosstalk and breath stay under
    agreement_share: float = 0.9  # of a speaker's observations, that a sound VAD gives their track
    foreign_share: float = 1 / 3  # of a speaker's own sound, that another track's may come to
    reach_steps: int = 10  # from an observation, in which the sound is still that speaker's


@dataclass(frozen=True)
class AzimuthConfig:
    """Turns TDOAs into directions, where the user has given the microphones' places."""

    every_seconds: float = 1  # people walk slowly
    tracklets: int = 6  # a speaker's latest, so that a change of seat soon shows
    step_degrees: int = 2
    elevation_degrees: tuple[int, ...] = (-15, 0, 15, 25, 35, 45)  # heads are above a table
    distance_metres: tuple[float, ...] = (0.7, 1.2, 3)  # which matter to a wide array
    least_metres: float = 0.005  # narrower, and the delays are under the resolution
    line_share: float = 0.05  # of its length, under which an array's width tells nothing
    # A delay's usual error: a share of the longest that its pair can have, plus these seconds.
    error_share: float = 0.1
    resolution_seconds: float = 1e-5
    misfit_nats: float = 1  # the mean cost of errors, from which the geometry is taken to be wrong


@dataclass(frozen=True)
class DirectionConfig:
    """A histogram of the recent tracklets' directions."""

    neighbour_steps: int = 5  # observations this near in time are of one syllable or of two voices
    # Tracklets under the first are from one direction, and over the second from two.
    same_distance: int = 3
    other_distance: int = 5
    steering_share: float = 0.05  # of the speech; a direction with less may be a reflection


# ---- The model


@dataclass(frozen=True)
class BankConfig:
    """Estimates each source's spatial covariance."""

    update_seconds: int = 1  # a head moves little in less
    settling_seconds: float = 1.2  # after which it is certain enough who spoke in a frame
    loading: float = 3e-5  # of the diagonal, for single precision
    young_frames: int = 24  # a source with fewer is learned at once, also from overlaps
    guess_frames: int = 8  # in which the first guess fades by e
    # A point's weight starts at this multiple of the noise, has a least value, and is even up to
    # the last multiple. Above, it grows with the amplitude, so that no one shout decides.
    over_noise: int = 3
    least_weight: float = 0.05
    even_over_noise: int = 10
    overlap_weight: float = 0.2  # of a dominated point in an overlap, which holds some of another
    overlap_iterations: int = 2  # of the variances; a mask needs no more
    # A head moves, so a frame's weight falls by e in the first, and is dropped after the second.
    posture_seconds: float = 2.5
    posture_reach_seconds: int = 7
    past_weight: float = 0.1  # that every frame keeps, to fill the rank that few frames lack
    # After that only the direct sound still fits, so a share is smoothed over this band.
    stale_share: float = 0.3
    stale_hz: int = 66
    # Close microphones. Frames with a muted track serve only until there are better ones.
    muted_weight: float = 0.01
    peak_kept_share: float = 0.7  # of the level against which a track is muted, at each update
    # A source is established by so long alone, out of about the second time of its latest speech.
    established_seconds: float = 2.5
    solo_seconds: int = 10
    credited_seconds: float = 3.8  # to one that a first pass or a saved state has heard alone
    adopted_frames: int = 48  # that a blind source counts for: not young, and yet soon outweighed


@dataclass(frozen=True)
class GainConfig:
    """Tracks the gains of close microphones, and the crosstalk between them."""

    muted_share: float = 1e-4  # of the loudest track's power; one with less is muted or gated
    phase_kept_share: float = 0.8  # of the cross-spectrum a short frame later, within one turn
    clear_peak: float = 0.3  # of GCC-PHAT, which chance does not reach
    # A track that a sound reaches earlier by the first surely owns it. The second is the usual.
    head_start_seconds: float = 0.0003
    usual_head_start_seconds: float = 0.002
    latency_rate: float = 0.2  # a short frame, so that a wireless delay is learned within a word
    clear_lead_db: int = 4  # a track that is louder by this gets a whole vote
    majority_votes: float = 0.9  # of three; with less the cues disagree, and nothing is learned
    first_crosstalk_db: float = -12  # usual at a table
    usual_isolation_db: int = 17  # that a survey measures there, in the loudest cells
    most_excess_db: int = 28  # over that; more is a gate's work, or a call's
    crosstalk_db: Pair = (-40, -5)  # the range of real setups
    gain_rate: float = 0.3  # of the error, a short frame
    # Unequal limits on a step settle on a low quantile, which overlapping speech does not raise.
    gain_step_db: Pair = (-1.0, 0.5)
    gross_db: int = 12  # a track that is so much quieter than expected is followed at once
    crosstalk_rate: float = 0.15  # of a step; seats change more slowly than gains
    # A change in crosstalk of this size and length is taken for a turned knob.
    knob_db: int = 7  # a turn of the head makes less
    knob_frames: int = 10  # a head that moves can pass for one in fewer
    knob_over_noise: int = 1000  # so that even the crosstalk is clear of the noise
    knob_floor_share: float = 1e-4  # of the speaker's own track, under which no change shows
    most_knob_db: int = 20  # more is a mute, which must not be learned


@dataclass(frozen=True)
class CrosstalkConfig:
    """Decides which close microphones hear other speakers, and how much to take from them."""

    band_hz: tuple[int, int] = (300, 3000)  # where speech is coherent between tracks
    # Crosstalk must be this coherent, plus the frames over those heard, for the bias of few frames.
    least_coherence: float = 0.2
    chance_frames: int = 6
    # The two tracks' phases must also agree, over so many frames, by this multiple of what
    # independent frames would. Unrelated tracks reach 2.6, since frames overlap.
    shared_frames: int = 100
    shared_over_chance: float = 3
    clear_lead_db: int = 8  # of a speaker on their own track, which unequal gains seldom undo
    gated_db: int = 25  # noise levels that differ by more say nothing of the gains
    counted_frames: int = 4  # a speaker with fewer has only made a noise
    known_frames: int = 16  # with fewer, a speaker's spectrum is taken from the others
    silent_activity: float = 0.1  # so that a missed word gets through, if nobody else explains it
    unknown_share: float = 0.1  # of a track, taken for noise while crosstalk is unknown
    # For the ducker: the crosstalk that the FIR filters leave, and the noise that it lets through.
    left_share: float = 0.6
    over_noise: int = 3
    noise_lead_db: int = 4  # less than a clear lead will do once the noise has shown the gains


@dataclass(frozen=True)
class WienerConfig:
    """The multichannel Wiener filter, and the FIR filters that are fitted to it."""

    iterations: int = 5  # of the variances; more pay only where the covariances are stale
    stereo_loading: float = 1e-3  # of the diagonal, for the audio thread's single precision
    rumble_over_voice: int = 3  # more under `lowest_hz` is a thump or a hum, and nobody's voice
    spectrum_bins: int = 64  # smoothing, since a fixed filter must suit partials at any pitch
    least_spectrum_share: float = 0.05  # kept of a source's power when the noise is subtracted
    # FIR filters are dear. They are fitted again when a source has been heard this much longer.
    refit_growth: float = 1.5
    refit_seconds: int = 6
    stereo_trust_exponent: float = 0.5  # the Wiener filter adapts, so a young model serves sooner
    over_rest: float = 5  # a point at which the sources have that over the rest is half theirs
    edge_share: float = 0.75  # of the bank's bins; those above say whose the band beyond them is
    resampling_ratio: int = 3  # bins are blurred by the new spacing over this, against aliasing


@dataclass(frozen=True)
class GuidedConfig:
    """Regularized FastMNMF on the overlaps, which is averaged with the Wiener filter."""

    share: float = 0  # of that mean; the two err at different points
    highest_hz: int = 2500  # most of the error lies below
    context_frames: int = 16  # on either side; with more, the heads have moved
    lone_frames: int = 16  # that the bank's covariance counts for, so that no voice is split in two
    bases: int = 16  # a source
    # Of the factors alone: against the Wiener filter's variances, and then against the frames.
    first_iterations: tuple[int, int] = (8, 3)
    iterations: int = 8  # of all; more add under 0.05 dB
    prior_weight: float = 0.1  # λ, for rows of unit length
    loading: float = 1e-4  # of the diagonals, since the bank's covariances may be nearly singular
    least_factor: float = 2e-4  # since a multiplicative update cannot lift one off zero
    noise_floor_share: float = 1e-4  # of a bin's power, so that no row of Q cancels a frame
    level_floor_share: float = 0.1  # of the mean, added to a frame's level, so pauses stay quiet


# ---- Blind separation


@dataclass(frozen=True)
class CounterConfig:
    """Decides whether the bank explains the sound badly, and how many sources are in it."""

    window_seconds: int = 8  # of a trial separation, which needs some phrases
    gap_seconds: int = 2  # of faults or digital silence, which no trial spans
    # A trial's density. Talkers at once give 0.15 to 0.5, and one alone mostly less than the last.
    proving_density: float = 0.13
    lone_density: float = 0.07
    # The alternation of directions, and its product with the density. Somebody who walks gives up
    # to 0.2 and 0.04. Lively turns reach the first, so to start blind separation takes the last.
    alternation: float = 0.22
    alternation_density: float = 0.045
    doubtful_alternation_density: float = 0.011  # one talker who sits stays under 0.009
    proving_alternation: float = 0.26
    kept_alternation: float = 0.176  # on which a count stands: hysteresis
    # The bank learns well enough if that share of the speech is of one alone, plus these seconds.
    # It takes the second share to end the proposals.
    lone_shares: Pair = (0.25, 0.5)
    lone_seconds: float = 1
    # So it does with this much lone speech in all, of its sources' latest; the second ends them.
    known_seconds: Pair = (2.5, 9)
    absent_share: float = 0.6  # that it counts for, if the source has no turn in the window
    blend_seconds: float = 1  # two sources that each had this long alone are no blend
    blend_share: float = 0.6  # of the speech alone, with which a trial would find one source
    heard_seconds: float = 0.5  # of turns, for a source to count as one of the window's
    # A further source needs this score: its row's own modulation, plus its direction's share.
    further_score: float = 0.39
    told_score: float = 0.25  # the same within a given count
    assumed_frames: int = 48  # of a trial that found all, for a count that is assumed at the start
    no_row_score: float = 0.17  # stands in for a row where the microphones have run out
    kept_score_share: float = 0.95  # of that score, on which a source that was counted stays
    prior_frames: int = 16  # of a trial that found no further source, since short ones scatter
    kept_trial_share: float = 0.9  # of the earlier trials' weight, at each new one
    # Between trials: this share of the sound heard, within limits, since trials are dear.
    wait_share: float = 0.3
    wait_seconds: Pair = (0.5, 6)
    proving_seconds: float = 4.5  # that an assumed count must stand, or it leaves no speakers
    # A count outlasts lone sound for as long as it has stood itself, up to these seconds, times the
    # first share. With a given count, more sources are expected, so the second applies.
    patience_seconds: int = 10
    patience_shares: Pair = (0.5, 2)


@dataclass(frozen=True)
class TrialConfig:
    """The quick ILRMA by which sources are counted."""

    lowest_bin: int = 16  # 125 Hz; the rumble below has no direction
    most_rows: int = 4  # more would cost time, and hold only noise
    bases: int = 2  # few, so that one row cannot model two voices
    iterations: tuple[int, int, int] = (2, 12, 3)  # of the bases, of all, and after aligning
    stretch_frames: int = 16  # a second, too short for turn-taking to pass for two sources
    lag_frames: int = 3  # by which a reflection may follow its source
    compression: float = 0.35  # the exponent of power, near that of loudness
    quantile: float = 0.6  # of the stretches; sources that overlap in fewer are taking turns
    # Of the mean, added to a frame's level, so that pauses stay quiet.
    level_floor_share: float = 0.3
    sounding_share: float = 0.3  # of the loudest frame; quieter ones at either end are left out
    # A stretch with less than this share of that quantile of the modulations is a pause.
    loud_share: float = 0.15
    loud_quantile: float = 0.8
    lasting_share: float = 0.15  # of a sound's modulation that lasts a frame; noise has less
    least_frames: tuple[int, int] = (8, 12)  # that sound, and that they span; fewer tell nothing


@dataclass(frozen=True)
class WindowConfig:
    """The sliding window of frames."""

    stride: int = 2  # frames that overlap by half tell nine tenths as much as by three quarters
    quiet_penalty: int = 3  # quiet frames get a third of the room that a source gets
    least_quiet_frames: int = 24  # enough to model the noise
    burst_over_median: int = 3  # in amplitude; a louder frame counts no more than that
    ignored_share: float = 1e-5  # of the energy, which may lie above the band that is learned
    # Added to each bin's covariance, and more with fewer frames a channel than the second, where a
    # row of W could cancel some of them outright.
    noise_floor_share: float = 1e-5
    ample_frames: int = 60
    most_noise_floor_share: float = 0.01  # more would hide a quiet source
    # The likelihood counts all bins alike, but the loud ones are those that must come out right.
    loudness_exponent: float = 0.35
    high_band_exponent: int = -6  # of the frequency above the core band, which is mostly noise
    # A frame is quiet below this share of the peak of so many seconds, as a tail is, or if the
    # level varies by less than the last factor, as steady noise does.
    tail_share: float = 0.12
    peak_seconds: int = 2
    steady_range: float = 1.1
    # So is one within the first factor of the recent minimum, and under the second of the median.
    floor_factors: Pair = (1.15, 0.5)
    steady_ratio: int = 3  # steadiness is judged on those seconds over this, so a pause soon shows


@dataclass(frozen=True)
class Pace:
    """How much work ILRMA and FastMNMF get."""

    ilrma: tuple[int, int]  # iterations of a pass, without and with a restart
    fastmnmf: tuple[int, int]
    young_seconds: float  # under which a model gets more iterations, since it changes most
    every_frame_seconds: float  # under which it has too few frames to skip any
    patience: float  # scales the time from one update to the next
    refining_restarts: tuple[bool, ...]  # the passes before offline use: whether each restarts
    refining_effort: float  # scales their iterations


@dataclass(frozen=True)
class BlindConfig:
    """ILRMA and regularized FastMNMF. Ages are seconds of sound since the start or a move."""

    # Two rows settle within a few iterations, and a wrong start is rare. More rows that get too
    # few can lose a source for good, and so can held notes, or a source that moves.
    brisk: Pace = Pace((1, 8), (3, 5), 2, 3, 1.5, (False, False), 4)
    thorough: Pace = Pace((2, 10), (4, 6), 8, 15, 1, (True, False, False), 5)
    prior_weights: Pair = (0.1, 0.001)  # λ, annealed over a pass as in the paper, for unit rows
    # Before the joint passes: of ILRMA's new bases, of those of sources that outnumber the rows,
    # and of the noise's g. Random factors would otherwise drag W away.
    first_iterations: tuple[int, int, int] = (3, 10, 4)
    noise_quantile: float = 0.2  # of the frames' levels, at which the noise source starts
    admitting_iterations: int = 4  # of the activations of frames that enter the window
    inertia: float = 0.4  # share of the last proposals in the next, against bins that waver
    free_share: float = 0.35  # of the cACGMM's covariance in a proposal; the rest is FastMNMF's
    spread_share: float = 0.15  # the next note or vowel may fall between the partials heard so far
    # A start from known directions: the loading of the mixture's covariance, and of the
    # constraints, since real waves are not plane.
    steering_loadings: Pair = (0.03, 0.01)

    # A young model is the dearest, so more starts than these in that time share their effort.
    full_starts: int = 2
    thrift_seconds: int = 30
    update_age_ratio: int = 6  # an update is due after the model's age over this
    young_effort: int = 3  # the most that scales a young model's iterations, which cost little
    cold_age: float = 1.5  # a W fitted to fewer frames is a worse start than none
    steered_age: int = 3  # until then, restarts take W from the directions
    confident_age: int = 2  # live filters fade in until then, as a young model suits only its past
    watchful_age: int = 3  # a younger model changes too much for a move to show, or for inertia
    # Old bases would keep W where it is, so they are drawn anew as the age grows, up to a limit.
    restart_growth: float = 1.5
    restart_age: int = 10
    # Swapped bands are searched for after this share of the age, or at most these seconds.
    search_share: float = 0.3
    search_seconds: int = 4
    takeover_seconds: int = 6  # of sound, before proposals replace those of a saved state

    # Drift is how far an update turns Q, from 0 to 1. Still sources end under the first, and are
    # soon under the second; walking ones reach 0.3.
    settled_drift: float = 0.005
    moving_drift: float = 0.03
    # A settled model waits longer by this factor each time, up to a share of its age or a limit.
    rest_growth: float = 1.5
    rest_share: float = 0.2
    longest_rest_seconds: int = 10
    music_age: int = 30  # until then new notes keep bringing new bins, so there is no rest
    # In the background, the iterations are scaled to take this share of a core, within a limit.
    load_share: float = 0.6
    least_effort: float = 0.2
    first_effort_exponent: int = -3  # of the bulk, until the load has been measured
    frames_a_basis: int = 2  # with fewer, the bases would learn single frames


@dataclass(frozen=True)
class CacgmmConfig:
    """The complex angular central Gaussian mixture model that refines the blind covariances."""

    rounds: int = 1  # of searching and then refining the bins' order, for a new start
    loading: float = 1e-3  # of the diagonal; masks leave covariances nearly singular
    em_steps: int = 2  # after each alignment; more overfit a short window
    wide_band_share: float = 0.3  # of a source's prior; the rest is from the nearest bins
    least_prior: float = 1e-3  # so that no source is ruled out of a point
    activity_weight: int = 2  # against delays in aligning, since masks show activity more clearly


@dataclass(frozen=True)
class ChangeConfig:
    """A CUSUM test for a source that has moved or joined."""

    stretch_seconds: float = 0.7  # a few syllables, in which leakage of random phase cancels
    # Steady speech shows a conflict of about 0.001, held notes up to 0.009, a change of seat 0.03.
    usual_conflict: float = 0.003
    threshold: float = 0.008  # for each further source, since more leak more
    # A point's weight is its power to the first, over its bin's mean weight to the second. So loud
    # frames count for more, but all bins nearly alike, and no held note decides.
    weight_exponents: Pair = (0.25, 0.8)
    least_stretch_frames: int = 4  # in fewer, leakage of random phase does not cancel
    least_new_share: float = 0.5  # of a stretch, so that the same frames are not tested again
    onset_share: float = 0.3  # of the threshold; a change dates from where the sum passed that


@dataclass(frozen=True)
class ConfidenceConfig:
    """How far a blind model is trusted."""

    # The correlation of the outputs' envelopes. Separated speech and music stay under the first,
    # and talkers side by side reach the second.
    correlation_ramp: Pair = (0.3, 0.48)
    stride_bins: int = 3  # neighbouring bins tell the same
    warning_confidence: float = 0.5  # under which the outputs are mostly the mixture


# ---- Presets


@dataclass(frozen=True)
class Config:
    mode: ModeConfig
    stream: StreamConfig = StreamConfig()
    faults: FaultConfig = FaultConfig()
    channels: ChannelConfig = ChannelConfig()
    survey: SurveyConfig = SurveyConfig()
    playback: PlaybackConfig = PlaybackConfig()
    noise: NoiseConfig = NoiseConfig()
    room_tone: RoomToneConfig = RoomToneConfig()
    wpe: WpeConfig = WpeConfig()
    music: MusicConfig = MusicConfig()
    onsets: OnsetConfig = OnsetConfig()
    tdoa: TdoaConfig = TdoaConfig()
    voicing: VoicingConfig = VoicingConfig()
    signature: SignatureConfig = SignatureConfig()
    tracklets: TrackletConfig = TrackletConfig()
    clustering: ClusteringConfig = ClusteringConfig()
    labels: LabelConfig = LabelConfig()
    identity: IdentityConfig = IdentityConfig()
    loudspeaker: LoudspeakerConfig = LoudspeakerConfig()
    overlap: OverlapConfig = OverlapConfig()
    activity: ActivityConfig = ActivityConfig()
    close_mic_vad: CloseMicVadConfig = CloseMicVadConfig()
    wearers: WearerConfig = WearerConfig()
    directions: DirectionConfig = DirectionConfig()
    azimuth: AzimuthConfig = AzimuthConfig()
    bank: BankConfig = BankConfig()
    gains: GainConfig = GainConfig()
    crosstalk: CrosstalkConfig = CrosstalkConfig()
    wiener: WienerConfig = WienerConfig()
    guided: GuidedConfig = GuidedConfig()
    counter: CounterConfig = CounterConfig()
    trial: TrialConfig = TrialConfig()
    window: WindowConfig = WindowConfig()
    blind: BlindConfig = BlindConfig()
    cacgmm: CacgmmConfig = CacgmmConfig()
    change: ChangeConfig = ChangeConfig()
    confidence: ConfidenceConfig = ConfidenceConfig()


PRESETS = {
    "live": Config(
        ModeConfig(
            latency_seconds=0.016,
            window_seconds=0.256,
            memory_seconds=15,
            update_seconds=(0.128, 1),
            bases=12,
            alert_tick_seconds=0.13,
            calm_tick_seconds=0.33,
        ),
    ),
    "block": Config(
        ModeConfig(
            latency_seconds=1,
            window_seconds=0.256,
            memory_seconds=15,
            update_seconds=(0.256, 0.5),
            bases=12,
            alert_tick_seconds=0.13,
            calm_tick_seconds=0.52,
        ),
        # Its Wiener filter suffers at once from a knob that is noticed late.
        gains=GainConfig(knob_frames=6),
        # The overlaps are not detected again before rendering, so leakage is doubted more.
        activity=ActivityConfig(array_audible=replace(ActivityConfig.array_audible, share=0.07)),
    ),
    "file": Config(
        ModeConfig(
            latency_seconds=30,
            window_seconds=0.384,
            memory_seconds=30,
            update_seconds=(0.75, 2),
            bases=20,
            alert_tick_seconds=0.52,
            calm_tick_seconds=0.52,
            offline=True,
        ),
        guided=GuidedConfig(share=0.35),
        wiener=WienerConfig(iterations=6),
        cacgmm=CacgmmConfig(rounds=2),
        counter=CounterConfig(proving_alternation=0.22, alternation_density=0.038, absent_share=1),
        # Updates are rare, so new notes look more like a move, and there is time to make sure.
        change=ChangeConfig(threshold=0.024),
    ),
}


def for_first_pass(config: Config) -> Config:
    """Nothing has been played yet, so a wrong decision can be undone, and needs less proof."""
    model = replace(
        config.clustering.model, steady_variance=0.7, doubted_observations=5, array_move_nats=4
    )
    clustering = replace(config.clustering, model=model, move_nats=5.6, horizon_tracklets=240)
    return replace(config, clustering=clustering)


def for_isolation(config: Config, decibels: float) -> Config:
    """For close microphones that are known to hear one another so far down. Bleed that is much
    fainter than expected would pass for a low gain, or for a mute."""
    gains = config.gains
    excess = min(max(0, decibels - gains.usual_isolation_db), gains.most_excess_db)
    gains = replace(
        gains,
        muted_share=gains.muted_share * 10 ** (-excess / 10),
        first_crosstalk_db=gains.first_crosstalk_db - excess,
        crosstalk_db=(gains.crosstalk_db[0] - excess, gains.crosstalk_db[1]),
    )
    return replace(config, gains=gains)


def for_frozen(config: Config) -> Config:
    """The covariances go stale, so a brief fit to each overlap pays even in a stream."""
    return replace(config, guided=GuidedConfig(share=0.5, highest_hz=1250, context_frames=6))
